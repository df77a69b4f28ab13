use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::redaction::Secrets;
use crate::{Level, ServerId, Timestamp, ToolId};

/// The members of a tool that steer a model or a client. `_meta` and icons may change freely.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(value_type = Object, example = json!({"name": "search", "inputSchema": {"type": "object"}}))]
pub struct Definition(Map<String, Value>);

impl Definition {
    pub const LONGEST_NAME: usize = 256;
    const LARGEST: usize = 256 * 1024;
    pub const MEMBERS: [&str; 5] = ["name", "title", "description", "inputSchema", "outputSchema"];
    const HINTS: [&str; 5] = ["title", "readOnlyHint", "destructiveHint", "idempotentHint", "openWorldHint"];

    /// Gives the same result whether an SDK has parsed the tool or it is as the server sent it.
    pub fn of(tool: &Value) -> Option<Self> {
        let pick = |from: &Value, names: [&str; 5]| -> Map<String, Value> {
            names
                .into_iter()
                .filter(|name| !from[name].is_null())
                .map(|name| (name.into(), from[name].clone()))
                .collect()
        };
        tool["name"].as_str().filter(|name| Self::is_usable_name(name))?;
        let mut members = pick(tool, Self::MEMBERS);
        let hints = pick(&tool["annotations"], Self::HINTS);
        if !hints.is_empty() {
            members.insert("annotations".into(), hints.into());
        }
        let whole = Self(members);
        Some(if whole.size() > Self::LARGEST { whole.without_details() } else { whole })
    }

    pub fn size(&self) -> usize {
        serde_json::to_vec(&self.0).map_or(0, |json| json.len())
    }

    /// Stands in for a definition that is too large to keep. It still changes when that one does.
    pub fn without_details(&self) -> Self {
        let note = format!("Too large to keep. Its SHA-256 is {}.", crate::secret::Hash::of(self.to_text()));
        Self(
            [("name".to_owned(), self.name().into()), ("description".to_owned(), note.into())]
                .into_iter()
                .collect(),
        )
    }

    /// For a tool that is kept or passed on. Its schemas stay as they are, since calls must match them.
    pub fn hide_in_prose(tool: &mut Map<String, Value>, secrets: &Secrets) {
        for member in ["title", "description"] {
            tool.get_mut(member).map(|text| secrets.hide_in(text));
        }
    }

    /// For showing. The name stays, since rules and URLs use it.
    pub fn without(&self, secrets: &Secrets) -> Self {
        let mut members = self.0.clone();
        for (_, value) in members.iter_mut().filter(|(member, _)| *member != "name") {
            secrets.hide_in(value);
        }
        Self(members)
    }

    /// An upstream that trims names would run a tool other than the one that a rule was matched on.
    pub fn is_usable_name(name: &str) -> bool {
        (1..=Self::LONGEST_NAME).contains(&name.len())
            && !name.contains(char::is_control)
            && crate::trim(name) == name
    }

    pub fn name(&self) -> &str {
        self.0.get("name").and_then(Value::as_str).unwrap_or_default()
    }

    pub fn description(&self) -> Option<&str> {
        self.0.get("description").and_then(Value::as_str)
    }

    /// The level that the definition itself asks for.
    pub fn level(&self) -> Level {
        let read_only = self.0.get("annotations").is_some_and(|hints| hints["readOnlyHint"] == true);
        if read_only { Level::Read } else { Level::Write }
    }

    /// Indented, with sorted keys, for diffs.
    pub fn to_text(&self) -> String {
        let mut value = Value::Object(self.0.clone());
        value.sort_all_objects();
        format!("{value:#}\n")
    }
}

/// Whether an admin has accepted a tool as it now is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum Review {
    Approved,
    New,
    Changed {
        approved: Definition,
    },
    /// Approved, and a caller was sent this other definition, which we cannot check by a read of our own.
    Varied {
        variant: Definition,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub struct Tool {
    pub id: ToolId,
    pub server_id: ServerId,
    /// As last seen.
    pub definition: Definition,
    pub review: Review,
    /// The highest level of any definition since the last approval.
    pub floor: Level,
    /// An admin's choice, which replaces `floor`.
    pub level_override: Option<Level>,
    pub enabled: bool,
    /// False once a server stops listing it. The record stays, so that coming back resets nothing.
    pub present: bool,
    /// Known only from lists that were sent to callers, so our own read cannot miss it.
    pub seen_in_passing: bool,
    pub changed_at: Timestamp,
}

impl Tool {
    pub fn new(server_id: ServerId, definition: Definition, review: Review, now: Timestamp) -> Self {
        Self {
            id: ToolId::new(now),
            server_id,
            floor: definition.level(),
            definition,
            review,
            level_override: None,
            enabled: true,
            present: true,
            seen_in_passing: false,
            changed_at: now,
        }
    }

    pub fn name(&self) -> &str {
        self.definition.name()
    }

    pub fn level(&self) -> Level {
        self.level_override.unwrap_or(self.floor)
    }

    /// So that one which was kept with a secret in it does not count as changed by losing that.
    pub fn hide_in_prose(&mut self, secrets: &Secrets) {
        Definition::hide_in_prose(&mut self.definition.0, secrets);
        if let Review::Changed { approved: other } | Review::Varied { variant: other } = &mut self.review {
            Definition::hide_in_prose(&mut other.0, secrets);
        }
    }

    /// The definition that an admin is asked about.
    pub fn latest(&self) -> &Definition {
        if let Review::Varied { variant } = &self.review { variant } else { &self.definition }
    }

    /// The bytes that count towards a catalog's bound.
    pub fn size(&self) -> usize {
        self.definition.size()
            + if let Review::Varied { variant } = &self.review { variant.size() } else { 0 }
    }

    pub fn is_approved(&self) -> bool {
        matches!(self.review, Review::Approved | Review::Varied { .. })
    }

    /// Takes a changed definition. The level may rise by this and never falls, unless the tool
    /// returns to exactly what was approved.
    pub fn redefine(&mut self, definition: Definition, now: Timestamp) {
        let previous = std::mem::replace(&mut self.definition, definition);
        self.floor = self.floor.max(self.definition.level());
        self.changed_at = now;
        match &self.review {
            Review::Approved | Review::Varied { .. } => self.review = Review::Changed { approved: previous },
            Review::Changed { approved } if *approved == self.definition => self.approve(),
            Review::Changed { .. } | Review::New => {}
        }
    }

    pub fn approve(&mut self) {
        if let Review::Varied { variant } = std::mem::replace(&mut self.review, Review::Approved) {
            self.definition = variant;
        }
        self.floor = self.definition.level();
    }
}
