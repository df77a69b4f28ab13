//! What to paste into each MCP client.

use mcpward_platform::auth::discovery::{protected_resource, protected_resource_url};
use mcpward_platform::{ServerView, TenantView};

use super::prelude::*;

/// With a token, the set-up sends it. Without, the client signs its user in.
pub fn snippets(server: &ServerView, token: Option<&str>) -> Vec<Snippet> {
    let (name, url) = (&*server.spec().slug, server.resource.as_str());
    let bearer = format!("Bearer {}", token.unwrap_or("YOUR_TOKEN"));
    let with_token = |mut entry: Value| {
        if token.is_some() {
            entry["headers"] = json!({"Authorization": bearer});
        }
        entry
    };
    let (header, quoted_url) = (format!("'Authorization: {bearer}'"), quoted(url));
    let claude_code = format!("claude mcp add --transport http {name} {quoted_url}");
    let codex = format!("codex mcp add {name} --url {quoted_url}");

    let mut snippets = vec![match token {
        Some(_) => Snippet::new("Claude Code", format!("{claude_code} --header {header}")),
        None => Snippet::new("Claude Code", claude_code).note("Then run /mcp in Claude Code to sign in."),
    }];
    if token.is_none() {
        snippets.extend([
            Snippet::new("Claude", url).note("Under Connectors, choose Add custom connector and paste this. Claude connects from its own servers, so the URL must be public. On Team and Enterprise plans, an owner adds it."),
            Snippet::new("ChatGPT", url).note("With developer mode on, create an app with this URL and OAuth authentication. The URL must be public."),
        ]);
    }
    let initialize = json!({"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": {
        "protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "curl", "version": "1"},
    }});
    snippets.extend([
        Snippet::new("Cursor", format!("{:#}", json!({"mcpServers": {name: with_token(json!({"url": url}))}}))).note("In ~/.cursor/mcp.json"),
        Snippet::new("VS Code", format!("{:#}", json!({"servers": {name: with_token(json!({"type": "http", "url": url}))}}))).note(if token.is_some() { "In your user profile's mcp.json. A workspace's file is usually committed." } else { "In .vscode/mcp.json" }),
        match token {
            Some(token) => Snippet::new("Codex", format!("export MCP_TOKEN='{token}'\n{codex} --bearer-token-env-var MCP_TOKEN")),
            None => Snippet::new("Codex", codex).note(&format!("If no browser opens, run: codex mcp login {name}")),
        },
        Snippet::new(
            "curl",
            format!("curl {quoted_url} \\\n  -H {header} \\\n  -H 'Content-Type: application/json' -H 'Accept: application/json, text/event-stream' \\\n  -d '{initialize}'"),
        ),
    ]);
    snippets
        .into_iter()
        .zip(0..)
        .map(|(snippet, at)| if at == 0 { snippet } else { snippet.folded() })
        .collect()
}

/// A direct server's URL is an editor's to write, and this line is pasted into an admin's shell.
fn quoted(url: &str) -> String {
    let is_plain = url.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":/._-".contains(&byte));
    if is_plain { url.to_owned() } else { format!("'{}'", url.replace('\'', r"'\''")) }
}

/// What a direct server must publish, so that clients find this issuer.
pub fn for_direct_server(tenant: &TenantView, server: &ServerView) -> [Snippet; 2] {
    let auth = json!({"auth": {
        "type": "oauth2",
        "authorization_url": tenant.url("/oauth/authorize"),
        "token_url": tenant.url("/oauth/token"),
        "scopes": server.spec().advertised_scopes(),
    }});
    [
        Snippet::new(
            "Resource metadata",
            format!("{:#}", protected_resource(tenant, server, &server.resource)),
        )
        .note(&format!("Serve this at {}", protected_resource_url(&server.resource))),
        Snippet::new("WebMCP manifest", format!("{auth:#}"))
            .note("For a site that lists its tools in a WebMCP manifest.")
            .folded(),
    ]
}
