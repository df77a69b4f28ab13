"""Serving a copy of an installation that tests/fixtures/make saved."""

import json
import lzma
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import httpx

from support.forms import Browser
from support.product import Mcpward
from support.receiver import Receiver
from support.tenant import Api
from support.upstream import Upstream


class Restored(Mcpward):
    """It has the recorded base URL, and listens on a port of its own."""

    def __init__(self, fixture: Path, directory: Path, upstream: Upstream, peer: Receiver):
        self.manifest = manifest = json.loads((fixture / "manifest.json").read_text())
        super().__init__(directory, env={"MCPWARD_BASE_URL": manifest["base_url"]})
        self.secrets = manifest["secrets"]
        self.api = Api(self.url, self.secrets["owner"]["token"])
        self.moved = {manifest["upstream_url"]: upstream.url, manifest["peer_url"]: peer.url}
        shutil.copyfile(fixture / "master.key", directory / "master.key")
        (directory / "mcpward.db").write_bytes(lzma.decompress((fixture / "mcpward.db.xz").read_bytes()))
        with closing(sqlite3.connect(directory / "mcpward.db", isolation_level=None)) as database:
            self._undo_its_age(database)
            self._point_at_our_ports(database)

    def _undo_its_age(self, database: sqlite3.Connection) -> None:
        """No setting keeps a refresh token for more than a year, or a call for more than ten."""
        now = time.time()
        age = int((now - self.manifest["made_at"]) * 1_000_000)
        for table in ("grants", "refresh_tokens"):
            database.execute(f"update {table} set expires_at = expires_at + ?", [age])
        tomorrow = int((now + 86_400) * 1_000_000)
        database.execute("update installation set next_sweep_at = ?", [tomorrow])
        database.execute("update probes set due_at = ?", [tomorrow])

    def _point_at_our_ports(self, database: sqlite3.Connection) -> None:
        """Not through the API, which drops a credential when its URL moves to another origin."""
        for table, column in (("servers", "spec"), ("providers", "spec"), ("webhooks", "url")):
            for old, new in self.moved.items():
                database.execute(f"update {table} set {column} = replace({column}, ?, ?)", [old, new])
            for (text,) in database.execute(f"select {column} from {table}"):
                assert any(new in text for new in self.moved.values()), text

    def listed(self, path: str) -> dict:
        """With the URLs that it had when it was saved."""
        text = json.dumps(self.api.get(path))
        for old, new in self.moved.items():
            text = text.replace(new, old)
        return json.loads(text)

    def browser(self, email: str) -> Browser:
        browser = Browser(email, self.secrets["password"])
        browser.http = httpx.Client(transport=_ToPort(self.port), timeout=60)
        return browser


class _ToPort(httpx.HTTPTransport):
    """Does what a reverse proxy would: whatever the URL says, the request goes to our port."""

    def __init__(self, port: int):
        super().__init__()
        self.port = port

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        url = request.url.copy_with(host="127.0.0.1", port=self.port)
        return super().handle_request(
            httpx.Request(request.method, url, headers=request.headers, content=request.read())
        )


class Peer(Receiver):
    """A webhook receiver, and as much of an OpenID provider as it takes to be sent a client secret."""

    def __init__(self) -> None:
        super().__init__()
        endpoints = ("authorization_endpoint", "token_endpoint", "jwks_uri")
        metadata = json.dumps(
            {"issuer": self.url} | {name: f"{self.url}/{name}" for name in endpoints}
        ).encode()

        class Handler(self.RequestHandlerClass):
            def do_GET(self) -> None:
                self.send_response(200)
                self.send_header("Content-Type", "application/json")
                self.send_header("Content-Length", str(len(metadata)))
                self.end_headers()
                self.wfile.write(metadata)

        self.RequestHandlerClass = Handler
