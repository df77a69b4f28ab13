"""Ways to try an installation and see what it does."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import httpx

from support.oauth import obtain_tokens
from support.product import Mcpward
from support.tenant import Tenant
from support.upstream import call_tool, text_of


def refusal(data_dir: Path, *arguments: Any, env: Mapping[str, str] | None = None) -> str:
    """What `mcpward serve` says as it refuses to start."""
    server = Mcpward(data_dir, *arguments, env=env).spawn()
    try:
        status = server.wait(60)
    finally:
        server.kill()
    assert status == 1, server.log
    return server.log


def do_the_main_job(tenant: Tenant, upstream_url: str) -> None:
    """Registers a server, signs in to it and calls a tool."""
    resource = tenant.add_server(upstream_url)["resource"]
    tokens = obtain_tokens(tenant.issuer, tenant.browser(), resource)
    assert text_of(call_tool(resource, tokens["access_token"], text="it works")) == "it works"


def headers_seen_upstream(url: str, token: str) -> dict[str, str]:
    return json.loads(text_of(call_tool(url, token, "headers")))


def call_with(
    headers: Mapping[str, str], url: str, token: str, tool: str, **arguments: Any
) -> httpx.Response:
    """A call with headers of the caller's own, in a revision that a stateless upstream takes."""
    message = {
        "jsonrpc": "2.0",
        "id": 1,
        "method": "tools/call",
        "params": {"name": tool, "arguments": arguments},
    }
    ours = {"Authorization": f"Bearer {token}", "Accept": "application/json, text/event-stream"}
    return httpx.post(url, json=message, headers={**ours, **headers}, timeout=60)
