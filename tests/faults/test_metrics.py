"""Prometheus metrics."""

import httpx
import pytest

from faults.probes import call_with
from support.process import free_port, wait_until
from support.product import Mcpward
from support.receiver import Receiver
from support.upstream import Upstream, call_tool, text_of


class Observed(Mcpward):
    def __init__(self, data_dir):
        self.metrics_url = f"http://127.0.0.1:{free_port()}"
        super().__init__(data_dir, "--metrics-listen", self.metrics_url.removeprefix("http://"))

    def scrape(self):
        """Each series, by its name and labels as they are written, less the common prefix."""
        response = httpx.get(f"{self.metrics_url}/metrics", timeout=60).raise_for_status()
        assert response.headers["content-type"].startswith("application/openmetrics-text")
        assert response.text.endswith("# EOF\n")
        samples = [line.rsplit(" ", 1) for line in response.text.splitlines() if not line.startswith("#")]
        assert all(series.startswith("mcpward_") for series, _ in samples)
        return {series.removeprefix("mcpward_"): float(value) for series, value in samples}

    def wait_for(self, series, value):
        wait_until(lambda: self.scrape().get(series) == value, f"{series} to be {value}", timeout=30)


@pytest.fixture
def server(tmp_path, started):
    return started(Observed(tmp_path))


def test_requests_decisions_and_latency_are_counted(server, upstream):
    tenant = server.create_tenant()
    resource, reader = tenant.add_server(upstream.mcp_url)["resource"], tenant.issue_pat("mcp:read")["token"]

    for _ in range(3):
        assert text_of(call_tool(resource, tenant.token)) == "hello"
    assert call_tool(resource, reader, "add_note", text="no").status_code == 403
    assert call_tool(resource, "not-a-token").status_code == 401

    server.wait_for('decisions_total{outcome="ok",reason=""}', 3)
    expected = {
        'decisions_total{outcome="refused",reason="insufficient_scope"}': 1,
        'decisions_total{outcome="refused",reason="invalid_token"}': 1,
        'requests_total{service="gateway",status="200"}': 3,
        'requests_total{service="gateway",status="401"}': 1,
        'requests_total{service="gateway",status="403"}': 1,
        'requests_total{service="api",status="201"}': 2,
        'request_duration_seconds_count{service="gateway"}': 5,
        'request_duration_seconds_bucket{le="+Inf",service="gateway"}': 5,
        "database_up": 1,
    }
    metrics = server.scrape()
    assert {series: metrics.get(series) for series in expected} == expected
    assert metrics['request_duration_seconds_sum{service="gateway"}'] > 0


def test_a_stream_is_counted_while_it_is_open(server, started):
    tenant = server.create_tenant()
    resource = tenant.add_server(started(Upstream("sse")).mcp_url)["resource"]
    headers = {"Authorization": f"Bearer {tenant.token}", "Accept": "text/event-stream"}
    assert server.scrape()["open_streams"] == 0

    with httpx.stream("GET", resource.removesuffix("/mcp") + "/sse", headers=headers, timeout=60) as stream:
        assert stream.status_code == 200
        server.wait_for("open_streams", 1)

    server.wait_for("open_streams", 0)


def test_a_delivery_that_waits_shows_in_its_queue(server, started):
    tenant = server.create_tenant()
    queues = {series: length for series, length in server.scrape().items() if series.startswith("queue_")}
    assert queues == {f'queue_length{{queue="{name}"}}': 0 for name in ("calls", "mail", "webhooks")}
    tenant.api.post("/webhooks", url=started(Receiver(503)).url, events=["group.created"])

    tenant.api.post("/groups", name="Support")

    server.wait_for('queue_length{queue="webhooks"}', 1)


def test_metrics_and_the_services_each_keep_to_their_own_port(server):
    assert httpx.get(f"{server.url}/metrics").status_code == 404
    assert httpx.get(f"{server.metrics_url}/api/openapi.json").status_code == 404


def test_nothing_that_a_caller_wrote_becomes_a_label(server, upstream):
    tenant = server.create_tenant("marker-org")
    resource = tenant.add_server(upstream.mcp_url, slug="marker-server")["resource"]

    call_tool(resource, tenant.token, "marker-tool", text="marker")
    call_with({"User-Agent": "marker", "Origin": "https://marker.example"}, resource, tenant.token, "echo")
    unknown_method = {"jsonrpc": "2.0", "id": 1, "method": "marker/method"}
    httpx.post(resource, json=unknown_method, headers=tenant.api.http.headers)
    for path in ("/marker", "/s/marker/marker/mcp", "/t/marker/login", "/api/v1/marker"):
        httpx.request("MARKER", server.url + path)
    httpx.post(f"{tenant.issuer}/oauth/token", data={"grant_type": "marker", "client_id": "marker"})

    metrics = server.scrape()
    assert any(series.startswith("decisions_total") for series in metrics)
    assert [series for series in metrics if "marker" in series.lower()] == []
