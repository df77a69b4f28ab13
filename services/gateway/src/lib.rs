//! The gateway: authenticate, decide, forward.

mod credential;
mod denial;
mod filter;
mod handle;
mod identity;
mod inspect;
mod json;
mod message;
mod metadata;
mod methods;
mod pass;
mod pool;
mod record;
mod relay;
mod request;
mod response;
mod session;
mod slots;
mod stream;
mod target;
mod verify;
mod work;

use std::rc::Rc;

use actix_web::http::{Method, header};
use actix_web::{HttpRequest, HttpResponse, web};
use denial::Denial;
use mcpward_platform::web::{State, cors, not_found, unavailable};
pub use slots::Slots;
use target::{Endpoint, Target};

/// What one worker thread holds for itself, and what it shares with the others.
struct Worker {
    pool: Rc<pool::Pool>,
    slots: Slots,
}

/// Call it once for each worker, with the same `slots`.
pub fn routes(config: &mut web::ServiceConfig, slots: Slots) {
    config
        .app_data(web::Data::new(Worker { pool: Rc::default(), slots }))
        .service(web::scope("/s").default_service(web::to(serve)))
        .service(web::scope(metadata::PREFIX).default_service(web::to(metadata::inserted)));
}

async fn serve(
    platform: State,
    worker: web::Data<Worker>,
    request: HttpRequest,
    payload: web::Payload,
) -> HttpResponse {
    let target =
        match platform.while_reachable(Target::find(&platform, &request, request.path())).await.flatten() {
            Ok(Some(target)) => target,
            Ok(None) => return not_found("there is no MCP server at this address"),
            Err(fault) => return unavailable(&fault),
        };
    let mut response = match target.endpoint {
        Endpoint::WellKnown(document) => return metadata::serve(&target, document),
        Endpoint::Verify => {
            return Box::pin(verify::verify(&target))
                .await
                .unwrap_or_else(|denial| denial.answer(&target, None));
        }
        // The specification requires it, against DNS rebinding.
        Endpoint::Mcp
            if target
                .origin()
                .is_some_and(|origin| !cors::is_known_origin(&platform, &target.tenant, origin)) =>
        {
            return Denial::Origin.answer(&target, None);
        }
        Endpoint::Mcp if request.method() == Method::OPTIONS => cors::preflight(&request),
        Endpoint::Mcp => relay::relay(&worker, &target, payload.into_inner()).await,
    };

    let headers = response.headers_mut();
    if let Some(origin) = target.origin() {
        cors::allow(headers, origin.clone());
    }
    // Some clients learn these two from whichever answer they happen to get.
    if !headers.contains_key(header::WWW_AUTHENTICATE)
        && let Ok(challenge) = target.challenge("").try_into()
    {
        headers.insert(header::WWW_AUTHENTICATE, challenge);
    }
    if !headers.contains_key(message::PROTOCOL_VERSION)
        && let Some(version) = request.headers().get(message::PROTOCOL_VERSION)
    {
        headers.insert(message::PROTOCOL_VERSION, version.clone());
    }
    response
}
