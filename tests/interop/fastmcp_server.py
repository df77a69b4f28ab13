"""A server on FastMCP: fastmcp_server.py PORT."""

import sys

from fastmcp import FastMCP

server = FastMCP("notes")


@server.tool(annotations={"readOnlyHint": True})
def echo(message: str) -> str:
    """Say the message back."""
    return f"Echo: {message}"


@server.tool
def add_note(text: str, tags: list[str] | None = None) -> dict[str, str | list[str]]:
    """Keep a note."""
    return {"text": text, "tags": tags or []}


if __name__ == "__main__":
    server.run("http", host="127.0.0.1", port=int(sys.argv[1]), show_banner=False)
