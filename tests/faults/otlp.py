"""Both ends of OTLP: reading what a collector got, and an upstream that reports its own spans."""

import json
import secrets
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler

import httpx
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from support.receiver import Receiver


def spans(collector: Receiver) -> Iterator[tuple[str, Span]]:
    """Each with the name of its service."""
    for request in list(collector.requests):
        assert (request.path, request.headers["content-type"]) == ("/v1/traces", "application/x-protobuf")
        for batch in ExportTraceServiceRequest.FromString(request.body).resource_spans:
            service = attributes(batch.resource)["service.name"]
            yield from ((service, span) for scope in batch.scope_spans for span in scope.spans)


def attributes(holder) -> dict[str, str | int]:
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in holder.attributes}


class TracedUpstream(Receiver):
    """It answers any tool call, and reports it as a child of the `traceparent` that came with it."""

    def __init__(self, collector: Receiver):
        super().__init__()
        self.RequestHandlerClass = _Handler
        self.collector = collector


class _Handler(BaseHTTPRequestHandler):
    server: TracedUpstream

    def do_POST(self) -> None:
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if message["method"] != "tools/call":
            return self.send_error(404)
        self.report()
        result = {"content": [{"type": "text", "text": "traced"}]}
        body = json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": result}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def report(self) -> None:
        _, trace, parent, _ = self.headers["traceparent"].split("-")
        export = ExportTraceServiceRequest()
        batch = export.resource_spans.add()
        batch.resource.attributes.add(key="service.name").value.string_value = "upstream"
        batch.scope_spans.add().spans.add(
            name="tools/call",
            trace_id=bytes.fromhex(trace),
            parent_span_id=bytes.fromhex(parent),
            span_id=secrets.token_bytes(8),
            start_time_unix_nano=time.time_ns(),
            end_time_unix_nano=time.time_ns(),
        )
        headers = {"Content-Type": "application/x-protobuf"}
        httpx.post(
            f"{self.server.collector.url}/v1/traces", content=export.SerializeToString(), headers=headers
        )

    def log_message(self, *_: object) -> None:
        pass
