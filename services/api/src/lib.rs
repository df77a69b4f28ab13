//! The management API. Each file in `resources` declares its operations once, and both the routes
//! and the OpenAPI document come from those declarations.

mod authority;
mod description;
mod document;
mod examples;
mod operation;
mod parts;
mod problem;
mod reply;
mod resources;

use std::sync::LazyLock;

use actix_web::http::header;
use actix_web::{HttpResponse, middleware, web};
pub use document::openapi;
use problem::Problem;
use utoipa_swagger_ui::{Config, SwaggerUi};

const PREFIX: &str = "/api/v1";

/// Swagger UI sets styles inline and draws its icons from `data:` URLs.
const DOCS_POLICY: &str =
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'";

pub fn routes(config: &mut web::ServiceConfig) {
    static DOCUMENT: LazyLock<String> = LazyLock::new(openapi);
    let docs = SwaggerUi::new("/{_:.*}")
        .config(Config::from("/api/openapi.json").validator_url("none").use_base_layout());
    config
        .service(
            operation::scope(resources::all())
                .default_service(web::to(async || Problem::no_such_route().response())),
        )
        .route(
            "/api/openapi.json",
            web::get()
                .to(async || HttpResponse::Ok().content_type("application/json").body(DOCUMENT.as_str())),
        )
        .service(web::redirect("/api/docs", "/api/docs/"))
        .service(
            web::scope("/api/docs")
                .wrap(middleware::DefaultHeaders::new().add((header::CONTENT_SECURITY_POLICY, DOCS_POLICY)))
                .service(docs),
        );
}
