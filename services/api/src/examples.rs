//! Whole examples, put together from the examples that each type gives.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

pub type Schemas = BTreeMap<String, Value>;

pub fn resolve<'a>(schema: &'a Value, schemas: &'a Schemas) -> &'a Value {
    schema["$ref"].as_str().and_then(|path| schemas.get(path.rsplit('/').next()?)).unwrap_or(schema)
}

/// An object without an example of its own gets its required members.
pub fn example(schema: &Value, schemas: &Schemas) -> Value {
    let schema = resolve(schema, schemas);
    if let Some(given) = [&schema["example"], &schema["examples"][0], &schema["default"], &schema["enum"][0]]
        .into_iter()
        .find(|given| !given.is_null())
    {
        return given.clone();
    }
    if let Some(parts) = schema["allOf"].as_array() {
        return parts
            .iter()
            .filter_map(|part| example(part, schemas).as_object().cloned())
            .flatten()
            .collect::<Map<_, _>>()
            .into();
    }
    match schema["type"].as_str() {
        Some("object") => {
            let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
            required
                .map(|name| (name.to_owned(), example(&schema["properties"][name], schemas)))
                .collect::<Map<_, _>>()
                .into()
        }
        Some("array") if schema["items"]["type"] == "string" => json!([]),
        Some("array") => json!([example(&schema["items"], schemas)]),
        Some("string") => json!(""),
        Some("integer") => json!(1),
        Some("boolean") => json!(false),
        _ => Value::Null,
    }
}
