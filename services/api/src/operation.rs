//! One declaration gives a route and its entry in the document.

use std::collections::BTreeMap;

use actix_web::http::Method;
use actix_web::http::header::{self, HeaderValue};
use actix_web::{HttpRequest, Route, Scope, web};

use crate::PREFIX;
use crate::authority::Authority;
use crate::description::Description;
use crate::parts::{Incoming, Part};
use crate::problem::Problem;
use crate::reply::Reply;

pub struct Operation {
    pub method: Method,
    pub path: &'static str,
    /// Public, and stable.
    pub id: &'static str,
    /// Its first sentence is the summary.
    pub about: &'static str,
    pub scope: &'static str,
    pub describe: fn(&mut Description),
    route: Route,
}

/// An operation of `mcpward_control`: an authority, and then parts of a request.
pub trait Handler<A, Parts, Output>: Copy + 'static {
    fn describe(description: &mut Description);
    async fn handle(self, authority: &A, incoming: Incoming) -> Result<Output, Problem>;
}

macro_rules! handlers {
    ($(($($name:ident: $part:ident),*))+) => {$(
        impl<F, A, Output, $($part: Part),*> Handler<A, ($($part,)*), Output> for F
        where
            F: AsyncFn(&A, $($part),*) -> mcpward_control::Result<Output> + Copy + 'static,
        {
            fn describe(_description: &mut Description) {
                $($part::describe(_description);)*
            }

            async fn handle(self, authority: &A, mut incoming: Incoming) -> Result<Output, Problem> {
                let incoming = &mut incoming;
                $(let $name = $part::take(incoming).await?;)*
                incoming.refuse_leftovers()?;
                Ok(self(authority, $($name),*).await?)
            }
        }
    )+};
}

handlers! { () (a: P1) (a: P1, b: P2) (a: P1, b: P2, c: P3) }

pub struct Draft {
    method: Method,
    path: &'static str,
    id: &'static str,
    about: &'static str,
}

macro_rules! methods {
    ($($name:ident: $method:ident),+) => {$(
        pub fn $name(path: &'static str, id: &'static str) -> Draft {
            Draft { method: Method::$method, path, id, about: "" }
        }
    )+};
}

methods! { get: GET, post: POST, put: PUT, patch: PATCH, delete: DELETE }

impl Draft {
    pub fn about(self, about: &'static str) -> Self {
        Self { about, ..self }
    }

    /// The caller is authenticated and checked for `needs` before any of the request is read.
    pub fn to<A, Parts, Output, H, R>(self, needs: A::Needs, handler: H, _: R) -> Operation
    where
        A: Authority,
        H: Handler<A, Parts, Output>,
        R: Reply<Output> + 'static,
        Parts: 'static,
        Output: 'static,
    {
        let route = web::method(self.method.clone()).to(
            move |request: HttpRequest, payload: web::Payload| async move {
                let handling = async {
                    let authority = A::authenticate(&request, needs).await?;
                    handler.handle(&authority, Incoming::new(request, payload.into_inner())?).await
                };
                let mut response = handling.await.map_or_else(|problem| problem.response(), R::send);
                response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
                response
            },
        );
        let describe = |description: &mut Description| {
            H::describe(description);
            R::describe(description);
        };
        Operation {
            method: self.method,
            path: self.path,
            id: self.id,
            about: self.about,
            scope: A::scope(needs),
            describe,
            route,
        }
    }
}

pub fn scope(groups: Vec<(&'static str, Vec<Operation>)>) -> Scope {
    let mut by_path: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for operation in groups.into_iter().flat_map(|(_, operations)| operations) {
        by_path.entry(operation.path).or_default().push(operation);
    }
    // `{` sorts after letters, so a fixed segment is tried before a variable in its place.
    by_path.into_iter().fold(web::scope(PREFIX), |scope, (path, operations)| {
        let allowed =
            operations.iter().map(|operation| operation.method.as_str()).collect::<Vec<_>>().join(", ");
        let resource = web::resource(path)
            .default_service(web::to(move || std::future::ready(Problem::wrong_method(&allowed).response())));
        scope.service(
            operations.into_iter().fold(resource, |resource, operation| resource.route(operation.route)),
        )
    })
}
