"""One tenant's callers send too much, or too slowly. Memory stays bounded, and another tenant is served."""

import json
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest

from faults.installation import MIB, unlimited_tenant
from faults.overload import MOST_GROWTH
from faults.traffic import Caller, call_of
from support.forms import form_with
from support.process import wait_until

# Just past the size from which a request counts as large.
LARGE = 300 * 1024


@pytest.fixture
def server(overloaded):
    return overloaded.server


@pytest.fixture
def tenant(server):
    return unlimited_tenant(server)


@pytest.fixture
def pat(tenant):
    return tenant.issue_pat("mcp:write", "mgmt.admin")


@pytest.fixture
def paths(tenant, stub):
    """One endpoint that reads a body, for each service that takes JSON."""
    tenant.add_server(stub.mcp_url)
    return [f"/s/{tenant.slug}/notes/mcp", f"/t/{tenant.slug}/oauth/register", "/api/v1/groups"]


@pytest.fixture
def begin_post(server, pat, started):
    """Sends a request's headers on a socket of its own, and leaves the rest to the test."""

    def begin(path, framing, end="\r\n\r\n"):
        connection = started(socket.create_connection(("127.0.0.1", server.port), timeout=45))
        lines = [
            f"POST {path} HTTP/1.1",
            "Host: 127.0.0.1",
            f"Authorization: Bearer {pat['token']}",
            "Content-Type: application/json",
            framing,
        ]
        connection.sendall(("\r\n".join(lines) + end).encode())
        return connection

    return begin


def status_on(connection):
    return int(connection.recv(4096).split()[1])


def test_a_body_declared_too_large_is_refused_before_it_is_sent(paths, begin_post):
    assert [status_on(begin_post(path, f"Content-Length: {1024 * MIB}")) for path in paths] == [413] * 3


def test_bodies_with_no_declared_end_are_refused_once_they_pass_the_limit(paths, begin_post, stub, pool):
    chunk = b"100000\r\n" + b" " * MIB + b"\r\n"

    def send(path):
        connection = begin_post(path, "Transfer-Encoding: chunked")
        with suppress(ConnectionError):
            for _ in range(2 * MOST_GROWTH // MIB // 8):
                connection.sendall(chunk)
        return status_on(connection)

    assert list(pool.map(send, paths * 8)) == [413] * 24
    assert stub.texts == []


def test_a_deeply_nested_body_is_refused(server, paths, pat, stub):
    nested = "[" * 50_000 + "]" * 50_000
    body = json.dumps(call_of(text="NESTED")).replace('"NESTED"', nested)
    headers = {"Authorization": f"Bearer {pat['token']}", "Content-Type": "application/json"}

    for path in paths:
        answer = httpx.post(server.url + path, content=body, headers=headers)
        assert answer.status_code == 400, path
        assert "recursion" in answer.text or "deep" in answer.text
    assert stub.texts == []


def test_slow_senders_are_timed_out(paths, begin_post):
    in_headers = [begin_post(path, "X-Unfinished: ", end="") for path in paths * 20]
    in_body = [begin_post(path, "Content-Length: 100000") for path in paths * 20]
    # A byte now and then must not buy more time: these would go on for longer than the test waits.
    dripping = [begin_post(path, "Content-Length: 100000") for path in paths]

    def drip(connection):
        connection.settimeout(1)
        for _ in range(40):
            with suppress(TimeoutError):
                return status_on(connection)
            connection.sendall(b" ")

    with ThreadPoolExecutor(len(dripping)) as pool:
        assert list(pool.map(drip, dripping)) == [408] * 3
    assert {status_on(connection) for connection in in_headers + in_body} == {408}


def held_of(callers, size, each, stub, pool):
    """Each sends many large calls at once to an upstream that hangs. Returns how many got there."""
    body, before = json.dumps(call_of(text="x" * size)).encode(), len(stub.methods)
    stub.hangs = True
    sent = [pool.submit(caller.http.post, caller.url, content=body) for caller in callers * each]

    def held():
        return len(stub.methods) - before

    wait_until(lambda: held() + sum(call.done() for call in sent) == len(sent), "each to be held or refused")
    for refusal in (call.result() for call in sent if call.done()):
        assert (refusal.status_code, refusal.json()["error"]["data"]["reason"]) == (429, "too_many_streams")
    return held()


@pytest.fixture
def people_of(stub):
    def callers(tenant, count):
        resource = tenant.add_server(stub.mcp_url)["resource"]
        users = [tenant.api.post("/users", email=f"{n}@example.com", role="admin") for n in range(count)]
        return [Caller(resource, tenant.issue_pat(user_id=user["id"])["token"]) for user in users]

    return callers


def test_one_caller_has_sixteen_large_requests_held_at_once(tenant, people_of, stub, pool):
    [caller] = people_of(tenant, 1)

    assert held_of([caller], 4 * MIB, 2 * MOST_GROWTH // (4 * MIB), stub, pool) == 16

    stub.released.set()
    wait_until(lambda: caller.call(text="x" * LARGE).is_success, "the room to be given back")


def test_one_tenant_has_thirty_two(tenant, people_of, stub, pool):
    assert held_of(people_of(tenant, 4), LARGE, 16, stub, pool) == 32


def test_a_process_has_at_most_ninety_six(server, people_of, stub, pool):
    callers = [caller for _ in range(6) for caller in people_of(unlimited_tenant(server), 2)]

    assert 32 < held_of(callers, LARGE, 16, stub, pool) <= 96


def test_three_tenants_that_flood_leave_room_for_a_fourth(server, overloaded, people_of, stub, pool):
    for callers in [people_of(unlimited_tenant(server), 2) for _ in range(3)]:
        assert held_of(callers, LARGE, 16, stub, pool) > 0

    answer = overloaded.neighbours_caller.call(text="x" * LARGE)

    assert answer.status_code == 200, answer.text


def test_a_flood_of_sign_ins_is_shed_and_another_tenant_still_signs_in(server, tenant, overloaded):
    browser, neighbour = tenant.browser(), overloaded.neighbour
    form = form_with(browser.open(f"{tenant.issuer}/login"), "email", "password")

    def guess(number):
        values = form.values | {"email": f"nobody{number}@example.com", "password": "not the password"}
        return browser.http.post(f"{tenant.issuer}/login", data=values).status_code

    with ThreadPoolExecutor(64) as pool:
        flood = pool.map(guess, range(128))
        page = neighbour.browser().sign_in(f"{server.url}/console/{neighbour.slug}/account")
        statuses = Counter(flood)

    assert (page.status_code, page.url.path) == (200, f"/console/{neighbour.slug}/account")
    assert set(statuses) <= {401, 429, 503}
    # 50 failures for one address, and the hash that was running beside the fiftieth.
    assert 0 < statuses[401] <= 51, statuses
