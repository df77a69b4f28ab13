"""Upstreams answer too much, or callers do not read. Memory stays bounded, and another tenant is served."""

import json
import time
from contextlib import closing

import pytest

from faults.installation import MIB, unlimited_tenant
from faults.overload import MOST_GROWTH
from faults.stub import TOOLS, LargeList
from faults.traffic import Caller, call_of
from support.process import wait_until

# What the sockets between the stub and a caller can hold, with room to spare.
IN_FLIGHT = 48 * MIB
# The budgets for messages that are held in order to be filtered, and a message near the largest.
PER_TENANT, PER_PROCESS, MESSAGE = 64 * MIB, 128 * MIB, 15 * MIB
CROWD, READERS = 40, 8
LIST = {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}


@pytest.fixture
def tenant(overloaded):
    return unlimited_tenant(overloaded.server)


@pytest.fixture
def pat(tenant):
    return tenant.issue_pat()


@pytest.fixture
def caller(tenant, pat, stub):
    return Caller(tenant.add_server(stub.mcp_url)["resource"], pat["token"])


def list_tools(caller):
    return caller.http.post(caller.url, json=LIST)


def message_in(text):
    """Whether it came as JSON or as an event."""
    return json.loads(text[text.index("{") :])


def lists_a_large_catalog(caller, stub, size):
    stub.large_list = LargeList(size)
    answer = list_tools(caller)
    return answer.is_success and answer.json()["result"]["tools"] == TOOLS and len(answer.text) > 0.9 * size


def assert_refused_for_room(text):
    message = message_in(text)
    assert (message["id"], message["error"]["code"]) == (1, -31502), message
    assert "being filtered at once" in message["error"]["message"]


def all_but(most, requests, overloaded):
    """The answers, once no more than `most` of the requests are still open."""

    def enough_have_ended():
        overloaded.check_memory()
        return sum(not request.done() for request in requests) <= most

    wait_until(enough_have_ended, f"all but {most} to be refused", timeout=45)
    return [request.result() for request in requests if request.done()]


def test_readers_that_stall_hold_the_upstream_back_and_still_lose_their_streams_when_revoked(
    tenant, pat, caller, stub, started
):
    for _ in range(READERS):
        started(caller.http.stream("POST", caller.url, json=call_of("pour")))

    def has_stalled():
        before = stub.poured
        time.sleep(1)
        return 0 < before == stub.poured

    wait_until(has_stalled, "the upstream to be held back")
    assert stub.poured < READERS * IN_FLIGHT
    assert stub.cut_off == 0

    tenant.api.delete(f"/tokens/{pat['id']}")

    # Well short of the minute after which any stalled stream is dropped.
    wait_until(lambda: stub.cut_off == READERS, "every stream to end", timeout=30)


def test_endless_answers_flow_through_until_their_callers_leave(caller, stub, pool):
    def reads_its_share(_):
        with caller.http.stream("POST", caller.url, json=call_of("pour")) as answer:
            return any(answer.num_bytes_downloaded > 2 * MOST_GROWTH / READERS for _ in answer.iter_raw())

    assert all(pool.map(reads_its_share, range(READERS)))
    wait_until(lambda: stub.cut_off == READERS, "every stream to end", timeout=30)


@pytest.mark.parametrize("form", ["json", "event"])
def test_an_endless_tool_list_is_cut_off(tenant, pat, stub, form):
    registered = tenant.add_server(f"{stub.url}/endless/{form}")
    assert registered["health"]["status"] == "down"
    wait_until(lambda: stub.cut_off == len(stub.methods), "the catalog read to be cut off", timeout=30)
    before = stub.poured

    error = message_in(list_tools(Caller(registered["resource"], pat["token"])).text)["error"]

    assert "large" in error["message"]
    assert error["code"] == -31502
    wait_until(lambda: stub.cut_off == len(stub.methods), "the list to be cut off", timeout=30)
    assert stub.poured - before < IN_FLIGHT


@pytest.mark.parametrize(("method", "form"), [("GET", "event"), ("POST", "event"), ("POST", "json")])
def test_messages_that_never_end_are_held_up_to_the_tenants_budget(
    overloaded, caller, stub, pool, method, form
):
    stub.large_list = LargeList(MESSAGE, form, ends=False)
    body = LIST if method == "POST" else None

    requests = [pool.submit(caller.http.request, method, caller.url, json=body) for _ in range(CROWD)]

    for refusal in all_but(PER_TENANT // MESSAGE, requests, overloaded):
        if method == "POST":
            assert_refused_for_room(refusal.text)
        else:
            # There is no request to answer, so the stream just ends.
            assert refusal.status_code == 200
            assert '"result"' not in refusal.text
    assert lists_a_large_catalog(overloaded.neighbours_caller, overloaded.neighbours_stub, MIB)

    stub.released.set()
    all_but(0, requests, overloaded)
    wait_until(lambda: lists_a_large_catalog(caller, stub, MESSAGE), "the budget to be given back")


def test_several_tenants_together_are_held_to_the_budget_of_the_process(overloaded, stub, pool):
    tenants = [unlimited_tenant(overloaded.server) for _ in range(4)]
    callers = [
        Caller(each.add_server(stub.mcp_url)["resource"], each.issue_pat()["token"]) for each in tenants
    ]
    overloaded.most_growth = MOST_GROWTH + 2 * (PER_PROCESS - PER_TENANT)
    stub.large_list = LargeList(MESSAGE, ends=False)

    requests = [pool.submit(list_tools, caller) for caller in callers * (CROWD // len(callers))]

    for refusal in all_but(PER_PROCESS // MESSAGE, requests, overloaded):
        assert_refused_for_room(refusal.text)
    assert lists_a_large_catalog(overloaded.neighbours_caller, overloaded.neighbours_stub, MIB)


@pytest.mark.parametrize("form", ["json", "event"])
def test_answers_that_are_not_read_count_against_the_tenants_budget(overloaded, caller, stub, started, form):
    stub.large_list = LargeList(MESSAGE, form)
    unread = []

    # Each asks once the answer before has begun, so that only unread answers can use the budget up.
    for _ in range(CROWD):
        answer = started(caller.http.stream("POST", caller.url, json=LIST))
        pieces, text = started(closing(answer.iter_text())), ""
        while '"result"' not in text and '"error"' not in text:
            text += next(pieces)
        if '"result"' in text:
            unread.append(answer)
        else:
            assert_refused_for_room(text + "".join(pieces))
        overloaded.check_memory()

    # The sockets take a part of each answer off its hands, which can make room for one more.
    assert 0 < len(unread) <= PER_TENANT // MESSAGE + 1
    assert lists_a_large_catalog(overloaded.neighbours_caller, overloaded.neighbours_stub, MIB)

    for answer in unread:
        answer.close()
    wait_until(
        lambda: lists_a_large_catalog(caller, stub, MESSAGE), "the budget to be given back", timeout=30
    )
