"""The MCP server behind the model test."""

import json
from http.server import BaseHTTPRequestHandler

from faults.model import TOOLS


class Upstream(BaseHTTPRequestHandler):
    """Serves the model's tools at each server's path, and records the calls."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def tools(self):
        return [
            {"name": name, "inputSchema": {"type": "object"}, "annotations": {"readOnlyHint": hint}}
            for name, hint in TOOLS.items()
        ]

    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        match message["method"]:
            case "initialize":
                about = {"capabilities": {"tools": {}}, "serverInfo": {"name": "model", "version": "1"}}
                outcome = {"result": {"protocolVersion": "2025-11-25", **about}}
            case "tools/list":
                outcome = {"result": {"tools": self.tools()}}
            case "tools/call":
                mark = message["params"]["arguments"]["mark"]
                self.server.calls.append((self.path[1:], message["params"]["name"], mark))
                outcome = {"result": {"content": [{"type": "text", "text": mark}]}}
            case _:
                outcome = {"error": {"code": -32601, "message": "no such method"}}
        body = json.dumps({"jsonrpc": "2.0", "id": message["id"], **outcome}) if "id" in message else ""
        self.send_response(200 if body else 202)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass
