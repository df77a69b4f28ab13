//! What happens around every request: an id, the caller's address, host routing, a log line and metrics.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use actix_web::body::BoxBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::error::InternalError;
use actix_web::http::ConnectionType;
use actix_web::http::header::{self, HeaderName, HeaderValue};
use actix_web::middleware::Next;
use actix_web::{HttpResponse, ResponseError};
use mcpward_domain::{RequestId, Source};
use tracing::{Instrument, Span};

use super::pages::ErrorPage;
use super::{address, header_text, hosts, platform, unavailable};
use crate::telemetry::metrics::service_of;
use crate::{Platform, telemetry};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

tokio::task_local! {
    static SOURCE: Source;
}

/// The current request's address and id.
pub fn source() -> Source {
    let outside =
        || Source { address: Ipv4Addr::UNSPECIFIED.into(), request_id: RequestId(Default::default()) };
    SOURCE.try_with(|source| *source).unwrap_or_else(|_| outside())
}

pub fn request_id() -> RequestId {
    source().request_id
}

/// Carries the current request's id into a task that is spawned for it.
pub fn in_request<F: Future>(work: F) -> impl Future<Output = F::Output> {
    SOURCE.scope(source(), work.in_current_span())
}

pub async fn enter(mut request: ServiceRequest, next: Next<BoxBody>) -> actix_web::Result<ServiceResponse> {
    let (platform, began) = (platform(request.request()).clone(), Instant::now());
    let peer = request.peer_addr().map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip());
    let forwarded = request.headers().get_all(header::X_FORWARDED_FOR).map(HeaderValue::as_bytes);
    let address = address::client_address(peer, forwarded, &platform.config.trusted_proxies);
    let source = Source { address, request_id: RequestId::new(platform.now()) };

    SOURCE
        .scope(source, async move {
            let routed = platform.while_reachable(hosts::route(&platform, &mut request)).await.flatten();
            let service = service_of(request.path());
            let span = telemetry::request_span(request.request(), service, source.request_id);
            let is_page = service != "gateway"
                && header_text(request.headers(), header::ACCEPT)
                    .is_some_and(|accept| accept.contains("text/html"));
            let answering = next.call(request).instrument(span.clone());
            // The gateway also waits on upstreams, so it knows best which of its waits are on the database.
            let answered = match routed {
                Ok(()) if service == "gateway" => Ok(answering.await),
                Ok(()) => platform.while_reachable(answering).await,
                Err(fault) => Err(fault),
            };
            match answered {
                Ok(response) => {
                    let (mut response, took) = (response?, began.elapsed());
                    finish(&platform, response.response_mut(), service, &span, took);
                    log(&response, source, took);
                    Ok(response)
                }
                Err(fault) => {
                    let mut response =
                        if is_page { ErrorPage::from(fault).error_response() } else { unavailable(&fault) };
                    finish(&platform, &mut response, service, &span, began.elapsed());
                    Err(InternalError::from_response("unavailable", response).into())
                }
            }
        })
        .await
}

fn finish(
    platform: &Platform,
    response: &mut HttpResponse,
    service: &'static str,
    span: &Span,
    took: Duration,
) {
    let (status, headers) = (response.status().as_u16(), response.headers_mut());
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if let Ok(id) = HeaderValue::from_str(request_id().0.hyphenated().encode_lower(&mut [0; 36])) {
        headers.insert(REQUEST_ID, id);
    }
    // A proxy that is told will not send a request down a connection that is about to close.
    if platform.is_stopping() {
        response.head_mut().set_connection_type(ConnectionType::Close);
    }
    platform.metrics.answered(service, status, took);
    telemetry::record_status(span, status);
}

/// Logs the path and never the query, which may hold a code or a one-time link.
fn log(response: &ServiceResponse, Source { address, request_id }: Source, took: Duration) {
    let (method, path) = (response.request().method().as_str(), response.request().path());
    let (status, micros) = (response.status().as_u16(), took.as_micros() as u64);
    let routine = ["/s/", "/healthz", "/readyz", "/assets/"].iter().any(|start| path.starts_with(start))
        || ["/oauth/token", "/oauth/introspect"].iter().any(|end| path.ends_with(end));
    if routine && status < 400 {
        tracing::debug!(%request_id, method, path, status, %address, micros, "answered");
    } else {
        tracing::info!(%request_id, method, path, status, %address, micros, "answered");
    }
}
