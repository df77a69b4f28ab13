//! Pages of tools, resources and prompts. Each item is read by itself, so an odd one does not cost
//! its neighbours.

use serde_json::value::RawValue;
use serde_json::{Map, Value};

use crate::json::{apart_from, items, pick, resembles, text};

pub struct Page<'a> {
    /// The result's other members. The list's own place holds null.
    pub rest: Map<String, Value>,
    pub items: Vec<&'a RawValue>,
}

impl<'a> Page<'a> {
    /// `None` if the result has no list in `member`. Go writes an empty one as null.
    pub fn of(result: &'a RawValue, member: &'static str) -> Option<Self> {
        let [list] = pick(Some(result), [member]);
        let items = if list?.get() == "null" { Vec::new() } else { items(list)? };
        Some(Self { rest: apart_from(result.get(), list?)?, items })
    }

    /// An empty one is a cursor by the specification, and the end for many servers.
    pub fn cursor(&self) -> Option<&str> {
        self.rest.get("nextCursor")?.as_str()
    }
}

/// A tool that is left out, since clients refuse a whole list for one that they cannot read.
#[derive(Debug, PartialEq, Eq)]
pub struct OddTool {
    pub name: Option<String>,
    pub problem: &'static str,
}

const STEERING: [&str; 5] = ["name", "title", "description", "inputSchema", "outputSchema"];

pub fn tool(item: &RawValue) -> Result<Map<String, Value>, OddTool> {
    let odd = |problem| OddTool { name: text(pick(Some(item), ["name"])[0]).map(String::from), problem };
    let mut tool: Map<String, Value> =
        serde_json::from_str(item.get()).map_err(|_| odd("it is not an object, or is nested too deeply"))?;
    tool.retain(|_, value| !value.is_null());
    let is_lookalike = |key: &String| STEERING.iter().any(|name| key != name && resembles(key, name));
    let is = |member, is_right: fn(&Value) -> bool| tool.get(member).is_none_or(is_right);
    let takes_an_object =
        |schema: &Value| schema.is_object() && schema.get("type").is_none_or(|kind| kind == "object");
    let problem = match () {
        () if !tool.get("name").is_some_and(Value::is_string) => "it has no name",
        () if tool.keys().any(is_lookalike) => "a member differs from a standard one only in spelling",
        () if !tool.contains_key("inputSchema") => "it has no inputSchema",
        () if !is("inputSchema", takes_an_object) => "its inputSchema does not describe an object",
        () if !is("title", Value::is_string) || !is("description", Value::is_string) => {
            "its title or description is not text"
        }
        () if !is("outputSchema", Value::is_object) || !is("annotations", Value::is_object) => {
            "its outputSchema or annotations is not an object"
        }
        () => return Ok(tool),
    };
    Err(odd(problem))
}

/// Writes out what a server left to be understood, and the SDKs insist on.
pub fn complete(tool: &mut Map<String, Value>) {
    if let Some(Value::Object(schema)) = tool.get_mut("inputSchema") {
        schema.entry("type").or_insert_with(|| "object".into());
        schema.retain(|name, value| !(value.is_null() && matches!(name.as_str(), "properties" | "required")));
    }
    if let Some(Value::Object(hints)) = tool.get_mut("annotations") {
        hints.retain(|_, value| !value.is_null());
    }
}
