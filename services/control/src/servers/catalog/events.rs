//! What the audit log says of changed tools. It keeps events for good, and some upstreams describe
//! their tools differently in every answer.

use mcpward_domain::redaction::Secrets;
use mcpward_domain::{Change, Definition, Server, Tool, ToolChanges};
use mcpward_platform::cache::limits::Limit;
use mcpward_platform::outbound::upstream::Upstream;
use mcpward_platform::{Fault, Platform};
use mcpward_store::Tx;
use serde_json::json;

/// More changes at once than this are summed up in one event.
const MOST_IN_DETAIL: usize = 20;
const MOST_NAMED: usize = 50;
const DETAILED_READS: Limit = Limit::per_day("reads with an event for each tool", 10);
const REMINDERS: Limit = Limit::per_day("reads that find only unapproved tools changed", 2);
const LONGEST_DIFF: usize = 16 * 1024;

pub enum Finding {
    Appeared(Tool),
    Changed { before: Box<Tool>, after: Tool },
    Removed(Tool),
}

impl Finding {
    fn action(&self) -> &'static str {
        match self {
            Self::Appeared(_) => "tool.appeared",
            Self::Changed { .. } => "tool.changed",
            Self::Removed(_) => "tool.removed",
        }
    }

    fn tool(&self) -> &Tool {
        let (Self::Appeared(tool) | Self::Changed { after: tool, .. } | Self::Removed(tool)) = self;
        tool
    }

    /// False for one more change to a tool that waits for an admin already.
    fn is_news(&self) -> bool {
        !matches!(self, Self::Changed { before, after } if !before.is_approved() && before.level() == after.level())
    }

    fn event(&self, server: &Server, secrets: &Secrets) -> Change {
        let (change, tool) = (Change::new(self.action(), server.id), self.tool());
        let name = secrets.hide(tool.name());
        let before = match self {
            Self::Appeared(_) => None,
            Self::Changed { before, .. } => Some(&before.definition),
            Self::Removed(_) => return change.before(&json!({"tool": name})),
        };
        let held = server.spec.tool_changes == ToolChanges::Hold && !tool.is_approved();
        change.after(&json!({"tool": name, "scope": tool.level(), "held": held, "diff": diff(before, tool.latest(), secrets)}))
    }
}

pub async fn note(
    platform: &Platform,
    tx: &mut Tx,
    server: &Server,
    findings: &[Finding],
) -> Result<(), Fault> {
    if findings.is_empty() {
        return Ok(());
    }
    let (secrets, tenant) = (Upstream::of(tx.key(), server)?.secrets, tx.tenant_id());
    let within =
        async |limit: Limit| platform.limiter.hit(limit.of(tenant, server.id.0.as_u128())).await.is_ok();
    if findings.len() <= MOST_IN_DETAIL && within(DETAILED_READS).await {
        findings.iter().for_each(|finding| tx.note(finding.event(server, &secrets)));
    } else if findings.iter().any(Finding::is_news) || within(REMINDERS).await {
        let of = |action| {
            let names = findings
                .iter()
                .filter(|finding| finding.action() == action)
                .map(|finding| finding.tool().name());
            let named: Vec<_> = names.clone().take(MOST_NAMED).map(|name| secrets.hide(name)).collect();
            json!({"count": names.count(), "tools": named})
        };
        let summary = json!({"appeared": of("tool.appeared"), "changed": of("tool.changed"), "removed": of("tool.removed")});
        tx.note(Change::new("tool.many_changed", server.id).after(&summary));
    }
    Ok(())
}

/// A unified diff of two definitions.
pub fn diff(before: Option<&Definition>, after: &Definition, secrets: &Secrets) -> String {
    let text = |definition: &Definition| secrets.hide(&definition.without(secrets).to_text()).into_owned();
    let (before, after) = (before.map(text).unwrap_or_default(), text(after));
    let lines = similar::TextDiff::configure()
        .timeout(std::time::Duration::from_millis(50))
        .diff_lines(&before, &after);
    let mut text = lines.unified_diff().to_string();
    if text.len() > LONGEST_DIFF {
        text.truncate(text.floor_char_boundary(LONGEST_DIFF));
        text.push_str("\n... cut short; read the whole definition\n");
    }
    text
}
