"""An upstream on the Python SDK: work_server.py (json|events) PORT [TOOL]...

Each TOOL works until POST /finish. `pay` and `refund` first ask who is calling, as 2026-07-28 does it.
"""

import sys

import anyio
from mcp.server.mcpserver import Context, MCPServer
from mcp.types import ElicitRequest, ElicitRequestFormParams, InputRequiredResult
from starlette.responses import Response

answers, port, *slow_tools = sys.argv[1:]
server = MCPServer("work")
finished = anyio.Event()


@server.custom_route("/finish", methods=["POST"])
async def finish(_request) -> Response:
    finished.set()
    return Response()


@server.tool()
def echo(text: str) -> str:
    return text


def add_slow_tool(name: str) -> None:
    @server.tool(name=name)
    async def work() -> str:
        print(f"began: {name}")
        await finished.wait()
        return "done"


def add_asking_tool(name: str) -> None:
    @server.tool(name=name)
    def ask(ctx: Context) -> str | InputRequiredResult:
        if ctx.request_state:
            print(f"began: {name}")
            return f"{ctx.request_state} for {ctx.input_responses['who'].content['name']}"
        schema = {"type": "object", "properties": {"name": {"type": "string"}}}
        question = ElicitRequest(params=ElicitRequestFormParams(message="Who?", requested_schema=schema))
        return InputRequiredResult(input_requests={"who": question}, request_state=f"{name} 42")


for tool in slow_tools:
    add_slow_tool(tool)
for tool in ("pay", "refund"):
    add_asking_tool(tool)
server.run("streamable-http", host="127.0.0.1", port=int(port), json_response=answers == "json")
