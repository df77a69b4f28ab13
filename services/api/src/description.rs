//! An operation's entry in the OpenAPI document.

use serde_json::{Map, Value, json};
use utoipa::openapi::path::ParameterIn;
use utoipa::{IntoParams, ToSchema};

use crate::examples::{Schemas, example, resolve};

/// One operation's entry, while its arguments and its reply add to it.
pub struct Description {
    pub operation: Value,
    pub schemas: Schemas,
    /// The path's variables that are still to be described, last first.
    pub variables: Vec<&'static str>,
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

    pub fn parameter(&mut self, parameter: Value) {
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
        let schema = resolve(schema, &self.schemas);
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
}
