"""A task, a continuation or a stream works for its caller alone, and only while they may use its tool."""

import json
import re
from concurrent.futures import wait
from contextlib import suppress

import anyio
import httpx
import httpx2
import pytest
from mcp import Client
from mcp.client.streamable_http import streamable_http_client
from mcp.types import ElicitResult

from interop.work import PATIENCE, Failure, SteeredClient, WorkServer

TASK_ACTIONS = "getTask", "getTaskResult", "cancelTask"
NEWEST = {"sdk": 2, "negotiate": True}
# How long to watch for what must not arrive. On loopback it would take milliseconds.
A_WHILE = 1.5


class Office:
    """One upstream behind the gateway, which every member may use."""

    def __init__(self, tenant, started, mode):
        self.tenant, self.started = tenant, started
        self.upstream = started(WorkServer(mode))
        server = tenant.add_server(self.upstream.mcp_url)
        self.url = server["resource"].removesuffix("/mcp") + ("/sse" if mode == "sse" else "/mcp")
        self.rules = f"/mcp-servers/{server['id']}/rules"
        tenant.api.post(self.rules, effect="allow", subject={"type": "everyone"})

    def token_of(self, name):
        return self.tenant.issue_pat(user_id=self.tenant.add_user(name)["id"])["token"]

    def client_of(self, name, **options):
        return self.started(SteeredClient(self.url, token=self.token_of(name), **options))

    def deny(self, tool):
        self.tenant.api.post(self.rules, effect="deny", subject={"type": "everyone"}, tools=[tool])

    def asked_about_tasks(self):
        return [method for method in self.upstream.logged("asked") if method.startswith("tasks/")]


@pytest.fixture
def office_with(tenant, started):
    return lambda mode: Office(tenant, started, mode)


def reason_of(outcome):
    """An outcome that is no failure is left as it is, for the assertion to show."""
    return outcome.reason if isinstance(outcome, Failure) else outcome


def test_a_caller_creates_follows_lists_and_cancels_tasks(office_with):
    office = office_with("sessionless")
    ada = office.client_of("ada")

    kept, dropped = ada.do("createTask", "payroll_task"), ada.do("createTask", "weather_task")

    assert ada.do("getTask", kept).items() >= {"taskId": kept, "status": "working"}.items()
    assert ada.do("cancelTask", dropped).items() >= {"taskId": dropped, "status": "cancelled"}.items()
    result = ada.begin("getTaskResult", kept)
    office.upstream.wait_for("asked", "tasks/result")
    office.upstream.finish()
    assert result.result(PATIENCE) == "the payroll figures"
    assert ada.do("getTask", kept)["status"] == "completed"
    assert ada.do("listTasks") == [kept, dropped]


def test_a_task_asks_its_caller_for_input_and_goes_by_one_id_throughout(office_with):
    # Without a session, the SDK's server cannot match the caller's answer with its question.
    ada = office_with("sessions").client_of("ada")

    assert ada.do("followTask", "greeting_task") == "hello Ada"

    received = ada.do("received")
    [question] = [message for message in received if message.get("method") == "elicitation/create"]
    task = question["params"]["_meta"]["io.modelcontextprotocol/related-task"]["taskId"]
    assert set(re.findall(r'"taskId": "(.*?)"', json.dumps(received))) == {task}
    assert ada.do("listTasks") == [task]


def test_another_member_cannot_read_or_cancel_a_task_by_either_of_its_ids(office_with):
    office = office_with("sessionless")
    ada, bob = office.client_of("ada"), office.client_of("bob")
    done = ada.do("createTask", "payroll_task")
    office.upstream.finish()
    working = ada.do("createTask", "payroll_task")

    for done_id, working_id in [(done, working), office.upstream.logged("task")]:
        assert reason_of(bob.do("getTaskResult", done_id)) == "unknown_task"
        assert reason_of(bob.do("getTask", working_id)) == "unknown_task"
        assert reason_of(bob.do("cancelTask", working_id)) == "unknown_task"

    assert office.asked_about_tasks() == []
    assert ada.do("getTaskResult", done) == "the payroll figures"
    assert ada.do("getTask", working)["status"] == "working"


def test_each_member_lists_only_their_own_tasks_on_every_page(office_with):
    office = office_with("sessionless")
    ada, bob = office.client_of("ada"), office.client_of("bob")

    # The upstream's pages hold ten, so Bob has nothing on the first.
    adas = [ada.do("createTask", "payroll_task") for _ in range(11)]
    bobs = [bob.do("createTask", "payroll_task")]

    assert bob.do("listTasks") == bobs
    assert ada.do("listTasks") == adas


def test_denying_a_tool_takes_its_tasks_from_their_owner(office_with):
    office = office_with("sessionless")
    ada = office.client_of("ada")
    payroll, weather = ada.do("createTask", "payroll_task"), ada.do("createTask", "weather_task")
    office.upstream.finish()

    office.deny("payroll_task")

    for action in TASK_ACTIONS:
        assert ada.do(action, payroll) == Failure(403, "denied_by_rule")
    assert office.asked_about_tasks() == []
    assert ada.do("listTasks") == [weather]
    assert ada.do("getTaskResult", weather) == "the weather figures"


def test_both_sdks_answer_a_call_that_requires_input(office_with):
    office = office_with("events")

    async def answer(_context, _question):
        return ElicitResult(action="accept", content={"name": "Bob"})

    async def call_as_bob():
        async with httpx2.AsyncClient(headers={"Authorization": f"Bearer {office.token_of('bob')}"}) as http:
            transport = streamable_http_client(office.url, http_client=http)
            async with Client(transport, mode="auto", elicitation_callback=answer) as client:
                return (await client.call_tool("refund")).content[0].text

    assert office.client_of("ada", **NEWEST).do("call", "pay") == "pay 42 for Ada"
    assert anyio.run(call_as_bob) == "refund 42 for Bob"


@pytest.mark.parametrize("answers", ["json", "events"])
def test_a_request_state_works_only_for_its_caller_and_tool(office_with, answers):
    office = office_with(answers)
    ada, bob = office.client_of("ada", **NEWEST), office.client_of("bob", **NEWEST)
    state = ada.do("beginRounds", "pay")

    assert reason_of(bob.do("continueRounds", "pay", state)) == "unknown_request_state"
    assert reason_of(ada.do("continueRounds", "refund", state)) == "unknown_request_state"

    assert office.upstream.logged("began") == []
    assert ada.do("continueRounds", "pay", state) == "pay 42 for Ada"


def begin_interrupted_call(office, client):
    """Returns once the upstream has closed the call's stream, and the client is about to resume it."""
    call = client.begin("call", "payroll_polled")
    event_id = client.do("lastEventId")
    office.upstream.wait_for("began", "payroll")
    return call, event_id


@pytest.mark.parametrize("sdk", [1, 2])
def test_a_client_resumes_a_call_and_gets_its_result(office_with, sdk):
    office = office_with("sessions")
    ada = office.client_of("ada", sdk=sdk)
    call, _ = begin_interrupted_call(office, ada)

    ada.do("resume")
    office.upstream.wait_for("resumed")
    office.upstream.finish()

    assert call.result(PATIENCE) == "the payroll figures"
    assert office.upstream.logged("began") == ["payroll"]


@pytest.mark.parametrize("denied", ["before resuming", "after resuming"])
def test_a_resumed_call_loses_its_result_when_the_tool_is_denied(office_with, denied):
    office = office_with("sessions")
    ada = office.client_of("ada")
    call, _ = begin_interrupted_call(office, ada)
    if denied == "after resuming":
        ada.do("resume")
        office.upstream.wait_for("resumed")

    office.deny("payroll_polled")
    office.upstream.finish()
    ada.do("resume")

    wait([call], A_WHILE)
    assert "figures" not in json.dumps(ada.do("received"))


@pytest.mark.parametrize("whose_id", ["client", "upstream"])
def test_another_member_gets_nothing_by_sending_a_callers_last_event_id(office_with, whose_id):
    office = office_with("sessionless")
    ada = office.client_of("ada")
    call, clients_id = begin_interrupted_call(office, ada)
    # The last event is a draft, which Ada has not yet had.
    upstreams_id = office.upstream.logged("event")[-2]
    office.upstream.finish()
    headers = {
        "Authorization": f"Bearer {office.token_of('bob')}",
        "Accept": "text/event-stream",
        "MCP-Protocol-Version": "2025-11-25",
        "Last-Event-ID": clients_id if whose_id == "client" else upstreams_id,
    }

    bobs_lines = []
    with (
        suppress(httpx.ReadTimeout),
        httpx.stream("GET", office.url, headers=headers, timeout=A_WHILE) as bob,
    ):
        for line in bob.iter_lines():
            bobs_lines.append(line)

    assert "figures" not in "".join(bobs_lines)
    assert "a draft" not in "".join(bobs_lines)
    ada.do("resume")
    assert call.result(PATIENCE) == "the payroll figures"
    assert "a draft" in json.dumps(ada.do("received"))
    assert office.upstream.logged("resumed")[-1] == upstreams_id


def test_over_http_sse_a_call_that_is_denied_midway_fails_alone(office_with):
    office = office_with("sse")
    ada = office.client_of("ada")
    payroll, weather = ada.begin("call", "payroll"), ada.begin("call", "weather")
    office.upstream.wait_for("began", "payroll", "weather")

    office.deny("payroll")
    office.upstream.finish()

    assert reason_of(payroll.result(PATIENCE)) == "denied_by_rule"
    assert weather.result(PATIENCE) == "the weather figures"
    assert "payroll figures" not in json.dumps(ada.do("received"))
