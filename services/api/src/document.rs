//! The OpenAPI 3.1 document. utoipa describes the types; this lays the operations out around them.

use std::collections::BTreeMap;

use actix_web::http::Method;
use mcpward_control::logs::audit::ExportFormat;
use mcpward_control::servers::ServerStatus;
use serde_json::{Map, Value, json};
use utoipa::openapi::path::ParameterIn;
use utoipa::{IntoParams, ToSchema};

use crate::examples::example;
use crate::operation::Operation;
use crate::problem::Problem;
use crate::{PREFIX, resources};

const INTRODUCTION: &str = "\
Send a personal access token, or a client credentials token for this API, as `Authorization: Bearer`. \
The token names the organization. Each operation says which scope it needs: `mgmt.admin` includes \
`mgmt.write`, which includes `mgmt.read`.\n\n\
PATCH changes only the members sent, and null puts one back to its default. A member or parameter \
that an operation does not know is refused by name.";

const ERRORS: [(u16, &str, &str); 12] = [
    (400, "Unreadable", "The body or query cannot be read."),
    (401, "Unauthorized", "The token is missing, invalid, or not for this API."),
    (403, "Forbidden", "The token's scope, its server binding or its owner's role does not allow this."),
    (404, "NotFound", "There is no such object in this organization, or within the token's server binding."),
    (408, "TooSlow", "The body arrived too slowly."),
    (409, "Conflict", "A value is taken, a quota is reached, or the object's state does not allow this."),
    (412, "Outdated", "`If-Match` names another version than the current one."),
    (413, "TooLarge", "The body is larger than 1 MiB."),
    (415, "Compressed", "The body is compressed."),
    (422, "Invalid", "A member or parameter is wrong. `field` names it."),
    (429, "RateLimited", "Too many requests. `Retry-After` says how many seconds to wait."),
    (503, "Unavailable", "The database is out of reach. Try again."),
];

pub type Schemas = BTreeMap<String, Value>;

/// One operation's entry, while its arguments and its reply add to it.
pub struct Description {
    pub operation: Value,
    schemas: Schemas,
    /// The path's variables that are still to be described, last first.
    variables: Vec<&'static str>,
}

impl Description {
    pub fn component(&mut self, name: String, schema: Value) -> Value {
        let reference = json!({"$ref": format!("#/components/schemas/{name}")});
        self.schemas.insert(name, schema);
        reference
    }

    pub fn reference<T: ToSchema>(&mut self) -> Value {
        let mut used = Vec::new();
        T::schemas(&mut used);
        self.schemas.extend(used.into_iter().map(|(name, schema)| (name, json!(schema))));
        self.component(T::name().into_owned(), json!(T::schema()))
    }

    fn parameter(&mut self, parameter: Value) {
        match &mut self.operation["parameters"] {
            Value::Array(parameters) => parameters.push(parameter),
            none => *none = json!([parameter]),
        }
    }

    pub fn path_parameter(&mut self, about: &str, schema: Value) {
        let name = self.variables.pop();
        self.parameter(
            json!({"name": name, "in": "path", "required": true, "description": about, "schema": schema}),
        );
    }

    pub fn query<T: IntoParams>(&mut self) {
        T::into_params(|| Some(ParameterIn::Query))
            .into_iter()
            .for_each(|parameter| self.parameter(json!(parameter)));
    }

    /// A patch is the same object with nothing required, and no defaults for a generated client to send.
    pub fn body<T: ToSchema>(&mut self, is_patch: bool) {
        let (mut schema, whole) = (self.reference::<T>(), json!(T::schema()));
        let mut properties = self.properties(&whole);
        let mut shown = example(&whole, &self.schemas);
        if is_patch {
            for property in properties.values_mut().filter_map(Value::as_object_mut) {
                property.shift_remove("default");
            }
            let name = T::name().trim_end_matches("Spec").trim_end_matches("Input").to_owned() + "Patch";
            schema = self.component(
                name,
                json!({"type": "object", "properties": properties, "additionalProperties": false}),
            );
            if let Some(members) = shown.as_object_mut().filter(|members| members.len() > 4) {
                *members = members.clone().into_iter().take(1).collect();
            }
        }
        self.operation["requestBody"] =
            json!({"required": true, "content": {"application/json": {"schema": schema, "example": shown}}});
    }

    fn properties(&self, schema: &Value) -> Map<String, Value> {
        let schema = crate::examples::resolve(schema, &self.schemas);
        let inherited =
            schema["allOf"].as_array().into_iter().flatten().flat_map(|part| self.properties(part));
        inherited.chain(schema["properties"].as_object().cloned().unwrap_or_default()).collect()
    }

    pub fn answer(&mut self, status: u16, about: &str, schema: Option<Value>, has_etag: bool) {
        let mut answer = json!({"description": about});
        if let Some(schema) = schema {
            answer["content"]["application/json"] =
                json!({"example": example(&schema, &self.schemas), "schema": schema});
        }
        if has_etag {
            answer["headers"]["ETag"] =
                json!({"description": "This version, for `If-Match`.", "schema": {"type": "string"}});
        }
        self.operation["responses"][status.to_string()] = answer;
    }

    fn add(&mut self, tag: &str, operation: &Operation) -> Value {
        let Operation { method, path, id, about, scope, describe, .. } = operation;
        let needs = if *scope == "operator" {
            "an operator token".to_owned()
        } else {
            format!("the scope `{scope}`")
        };
        self.variables =
            path.rsplit('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}')).collect();
        self.operation = json!({
            "operationId": id,
            "tags": [tag],
            "summary": about.split_once(". ").map_or(*about, |(first, _)| first).trim_end_matches('.'),
            "description": format!("{about}\n\nNeeds {needs}."),
            "security": [{"bearer": [scope]}],
        });
        describe(self);

        let (changes, has_body) = (method != Method::GET, self.operation.get("requestBody").is_some());
        let versioned =
            method == Method::PATCH || changes && path.contains('{') && !id.starts_with("create_");
        if versioned {
            let about = "Go ahead only if the object still has this ETag.";
            self.parameter(json!({"name": "If-Match", "in": "header", "required": false, "description": about, "schema": {"type": "string"}}));
        }
        let applies = |status| match status {
            408 | 413 | 415 => has_body,
            409 => changes,
            412 => versioned,
            _ => true,
        };
        for (status, name, _) in ERRORS.into_iter().filter(|(status, ..)| applies(*status)) {
            self.operation["responses"][status.to_string()] =
                json!({"$ref": format!("#/components/responses/{name}")});
        }
        self.operation.take()
    }
}

pub fn openapi() -> String {
    let mut description =
        Description { operation: Value::Null, schemas: Schemas::new(), variables: Vec::new() };
    let (groups, mut paths) = (resources::all(), json!({}));
    for (tag, operations) in &groups {
        for operation in operations {
            paths[format!("{PREFIX}{}", operation.path)][operation.method.as_str().to_lowercase()] =
                description.add(tag, operation);
        }
    }
    // Only query parameters use these two, and utoipa does not collect from there.
    description.reference::<ServerStatus>();
    description.reference::<ExportFormat>();
    let problem = description.reference::<Problem>();
    let content = json!({"application/problem+json": {"schema": problem}});
    let responses: Map<_, _> = ERRORS
        .into_iter()
        .map(|(_, name, about)| (name.to_owned(), json!({"description": about, "content": content})))
        .collect();

    let document = json!({
        "openapi": "3.1.0",
        "info": {"title": "mcpward management API", "version": "1", "description": INTRODUCTION},
        "tags": groups.iter().map(|(tag, _)| json!({"name": tag})).collect::<Vec<_>>(),
        "paths": paths,
        "components": {
            "schemas": description.schemas,
            "responses": responses,
            "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}},
        },
    });
    format!("{document:#}\n")
}
