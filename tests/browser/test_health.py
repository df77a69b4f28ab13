"""What the console says of how a server speaks, and of what was left out."""

import threading
from http.server import ThreadingHTTPServer

from playwright.sync_api import expect

from browser.steps import console_url, open_console
from faults.model_upstream import Upstream


class WithAnOddTool(Upstream):
    def tools(self):
        return [*super().tools(), {"name": "odd"}]


def test_a_server_shows_its_transport_and_the_tool_that_was_left_out(page, tenant):
    with ThreadingHTTPServer(("127.0.0.1", 0), WithAnOddTool) as upstream:
        threading.Thread(target=upstream.serve_forever, daemon=True).start()
        server = tenant.add_server(f"http://127.0.0.1:{upstream.server_port}/mcp")
        upstream.shutdown()
    open_console(page, tenant)
    page.goto(console_url(tenant, f"/servers/{server['id']}"))
    expect(page.locator("main")).to_contain_text("speaks MCP 2025-11-25 over Streamable HTTP")
    expect(page.locator("main")).to_contain_text("is left out, because it has no inputSchema")
