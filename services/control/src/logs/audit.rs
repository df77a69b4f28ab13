//! Reading and exporting the audit log.

use actix_web::HttpResponse;
use futures_util::stream::{self, BoxStream, StreamExt};
use mcpward_domain::{AuditEvent, Change, Mgmt, RequestId, Timestamp};
use mcpward_platform::cache::limits::Limit;
use mcpward_platform::{Fault, Platform};
use mcpward_store::{Audited, PageRequest, Tx};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use crate::{Ctx, Filter, List, Paging, Result};

const CSV_COLUMNS: [&str; 13] = [
    "sequence",
    "time",
    "action",
    "actor_type",
    "actor_id",
    "actor_label",
    "actor_token_id",
    "target_id",
    "address",
    "request_id",
    "before",
    "after",
    "hash",
];

#[derive(Debug, Clone, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct AuditFilter {
    /// An action, or the start of one followed by `*`, such as `token.*`.
    pub action: Option<String>,
    pub actor_id: Option<String>,
    pub target_id: Option<String>,
    pub request_id: Option<RequestId>,
    pub since: Option<Timestamp>,
    /// Exclusive.
    pub until: Option<Timestamp>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ExportFormat {
    #[default]
    Jsonl,
    Csv,
}

impl AuditFilter {
    fn for_store(self, oldest_first: bool) -> mcpward_store::AuditFilter {
        let Self { action, actor_id, target_id, request_id, since, until } = self;
        mcpward_store::AuditFilter { action, actor_id, target_id, request_id, since, until, oldest_first }
    }
}

/// Adds an event that any stranger can cause. Events are kept for good, so of each kind a tenant
/// gets a hundred a day, and then one that says so.
pub async fn note_unasked(platform: &Platform, tx: &mut Tx, change: Change) -> Audited {
    const RECORDED: Limit = Limit::per_day("events of strangers", 100);
    const OMITTED: Limit = Limit::per_day("omitted events of strangers", 1);
    let within =
        async |limit: Limit, tenant| platform.limiter.hit(limit.of_text(tenant, change.action)).await.is_ok();
    if within(RECORDED, tx.tenant_id()).await {
        tx.record(change)
    } else if within(OMITTED, tx.tenant_id()).await {
        tx.record(
            Change::untargeted("audit.events_omitted").after(&serde_json::json!({"action": change.action})),
        )
    } else {
        Audited::BOOKKEEPING
    }
}

/// Latest first.
pub async fn list(
    ctx: &Ctx,
    Filter(filter): Filter<AuditFilter>,
    paging: Paging,
) -> Result<List<AuditEvent>> {
    ctx.require(Mgmt::Admin)?;
    Ok(ctx.store().audit_events(filter.for_store(false), paging.request()?).await?.into())
}

#[derive(Debug, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ExportAs {
    /// `jsonl` unless given.
    pub format: Option<ExportFormat>,
}

/// A download, written as it is read.
pub struct Export {
    format: ExportFormat,
    chunks: BoxStream<'static, Result<Vec<u8>>>,
}

impl Export {
    pub fn into_response(self) -> HttpResponse {
        let (content_type, extension) = match self.format {
            ExportFormat::Jsonl => ("application/x-ndjson", "jsonl"),
            ExportFormat::Csv => ("text/csv; charset=utf-8", "csv"),
        };
        HttpResponse::Ok()
            .content_type(content_type)
            .insert_header((
                "content-disposition",
                format!("attachment; filename=\"audit-events.{extension}\""),
            ))
            .insert_header(("cache-control", "no-store"))
            .streaming(self.chunks.map(|chunk| chunk.map(Into::into)))
    }
}

/// Oldest first, a page at a time, so that any size takes the same memory.
pub async fn export(
    ctx: &Ctx,
    Filter(filter): Filter<AuditFilter>,
    Filter(wanted): Filter<ExportAs>,
) -> Result<Export> {
    let format = wanted.format.unwrap_or_default();
    ctx.require(Mgmt::Admin)?;
    let (ctx, filter) = (ctx.clone(), filter.for_store(true));
    let pages = stream::try_unfold(Some(0), move |after| {
        let (ctx, filter) = (ctx.clone(), filter.clone());
        async move {
            let Some(after) = after else { return Ok(None) };
            ctx.as_of_now().await?.require(Mgmt::Admin)?;
            let page =
                ctx.store().audit_events(filter, PageRequest { after: Some(after), limit: 500 }).await?;
            let chunk = match format {
                ExportFormat::Jsonl => page
                    .items
                    .iter()
                    .flat_map(|event| format!("{}\n", serde_json::json!(event)).into_bytes())
                    .collect(),
                ExportFormat::Csv => csv_rows(page.items.iter().map(csv_cells))?,
            };
            Ok(Some((chunk, page.next)))
        }
    });
    let heading =
        (format == ExportFormat::Csv).then(|| csv_rows([CSV_COLUMNS.map(str::to_owned)].into_iter()));
    Ok(Export { format, chunks: stream::iter(heading).chain(pages).boxed() })
}

fn csv_cells(event: &AuditEvent) -> [String; 13] {
    fn text(value: Option<impl ToString>) -> String {
        value.map(|value| value.to_string()).unwrap_or_default()
    }
    [
        event.sequence.to_string(),
        event.time.to_string(),
        event.action.clone(),
        text(serde_json::json!(event.actor.kind).as_str()),
        text(event.actor.id.as_ref()),
        text(event.actor.label.as_ref()),
        text(event.actor.token_id),
        text(event.target_id.as_ref()),
        text(event.address.as_ref()),
        text(event.request_id),
        text(event.before.as_ref()),
        text(event.after.as_ref()),
        event.hash.clone(),
    ]
}

fn csv_rows(rows: impl Iterator<Item = [String; 13]>) -> Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
    for row in rows {
        writer.write_record(row.iter().map(|cell| defuse(cell))).map_err(Fault::internal)?;
    }
    Ok(writer.into_inner().map_err(Fault::internal)?)
}

/// Puts an apostrophe before anything that a spreadsheet would run as a formula. Where the list
/// separator is a semicolon, a spreadsheet starts a new cell after each one, quoted or not.
fn defuse(cell: &str) -> String {
    let is_formula = |part: &str| {
        part.trim_start_matches([' ', '"'])
            .starts_with(['=', '+', '-', '@', '\t', '\r', '＝', '＋', '－', '＠'])
    };
    cell.split(';')
        .map(|part| if is_formula(part) { format!("'{part}") } else { part.to_owned() })
        .collect::<Vec<_>>()
        .join(";")
}
