//! CORS for the endpoints that browser clients call. It never allows credentials, and pages get none.

use actix_web::http::header::{self, HeaderMap, HeaderValue};
use actix_web::{HttpRequest, HttpResponse};
use mcpward_domain::urls::is_loopback;

use crate::{Platform, TenantView};

const EXPOSED: &str = "WWW-Authenticate, Mcp-Session-Id, MCP-Protocol-Version, Retry-After, X-Request-Id";

/// Our own origins, loopback ones, and those that the tenant lists.
pub fn is_known_origin(platform: &Platform, tenant: &TenantView, origin: &HeaderValue) -> bool {
    let Ok(origin) = origin.to_str() else { return false };
    origin == platform.config.base_url.as_str()
        || origin == tenant.origin()
        || tenant.settings().cors_origins.iter().any(|listed| listed.eq_ignore_ascii_case(origin))
        || mcpward_domain::parse_http_url(origin).is_some_and(|url| is_loopback(&url))
}

/// Discovery and the issuer's endpoints answer any origin until the tenant lists some.
pub fn allow_public(
    platform: &Platform,
    tenant: &TenantView,
    request: &HttpRequest,
    headers: &mut HeaderMap,
) {
    if tenant.settings().cors_origins.is_empty() {
        return allow(headers, HeaderValue::from_static("*"));
    }
    headers.remove(header::ACCESS_CONTROL_ALLOW_ORIGIN);
    match request.headers().get(header::ORIGIN).filter(|origin| is_known_origin(platform, tenant, origin)) {
        Some(origin) => allow(headers, origin.clone()),
        None => headers.append(header::VARY, HeaderValue::from_static("Origin")),
    }
}

pub fn allow(headers: &mut HeaderMap, origin: HeaderValue) {
    if origin != "*" {
        headers.append(header::VARY, HeaderValue::from_static("Origin"));
    }
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
}

/// `Mcp-Param-*` names are open-ended, so whichever headers were asked for are allowed.
pub fn preflight(request: &HttpRequest) -> HttpResponse {
    const USUAL: &str = "Authorization, Content-Type, X-API-Key, Mcp-Session-Id, MCP-Protocol-Version, Mcp-Method, Mcp-Name, Last-Event-ID";
    let asked = super::header_text(request.headers(), header::ACCESS_CONTROL_REQUEST_HEADERS);
    HttpResponse::NoContent()
        .insert_header((header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE, OPTIONS"))
        .insert_header((
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            asked.map_or(USUAL.to_owned(), |asked| format!("{USUAL}, {asked}")),
        ))
        .insert_header((header::ACCESS_CONTROL_MAX_AGE, 3600))
        .finish()
}
