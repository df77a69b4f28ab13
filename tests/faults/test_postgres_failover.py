"""PostgreSQL fails over, or the way to it breaks. Nothing is restarted, and revocations still hold."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import pytest

from faults.installation import frozen, on, shared_settings, two_replicas, unlimited_tenant
from faults.relay import Relay
from faults.standby import through, with_standby
from faults.traffic import ONE_SECOND, Caller, Listener, Load
from support.process import free_port, wait_until
from support.product import Mcpward
from support.services import Postgres
from support.tenant import Api

RECOVERY = 15
# The usual second, and one in which to connect again.
PROMPTLY = 2 * ONE_SECOND
LOST_CHANGES = 5
POOL_SIZE = 8


@pytest.fixture(scope="module")
def primary():
    """Not the shared one, all of whose databases each standby would have to copy."""
    with Postgres() as server:
        yield server


@pytest.fixture
def cluster(primary, started):
    return started(with_standby(primary))


@pytest.fixture
def replicas(tmp_path, cluster, redis, started):
    return started(two_replicas(tmp_path, cluster.url, redis.url))


@pytest.fixture
def relay(primary, started):
    return started(Relay(primary.port))


@pytest.fixture
def server(tmp_path, primary, relay, redis, started):
    port = free_port()
    env = shared_settings(
        through(relay.port, primary.create_database()), redis.url, f"http://127.0.0.1:{port}"
    )
    return started(Mcpward(tmp_path, env=env, port=port))


def recovers(request, since=None):
    """It succeeds in time, and until then gets nothing but 503."""
    deadline = (since or time.monotonic()) + RECOVERY
    while True:
        answer = request()
        assert time.monotonic() < deadline, f"too late: {answer.url} gave {answer.status_code}"
        if answer.is_success:
            return answer
        assert answer.status_code == 503, answer.text
        time.sleep(0.1)


def add_group(tenant):
    return tenant.api.http.post("/groups", json={"name": secrets.token_hex(8)}, timeout=RECOVERY)


def revoke(tenant, pat):
    return tenant.api.http.delete(f"/tokens/{pat['id']}", timeout=RECOVERY)


def make_changes(tenant, count, replicas):
    """Each of the replicas has heard of them all when this returns."""
    issue = partial(tenant.api.http.post, "/tokens", json={"name": "Brief", "scopes": ["mgmt.read"]})
    for _ in range(count):
        pat = recovers(issue).json()
        apis = [Api(replica.url, pat["token"]) for replica in replicas]
        for api in apis:
            api.get("/me")
        recovers(partial(revoke, tenant, pat))
        for api in apis:
            wait_until(lambda api=api: api.http.get("/me").status_code == 401, "the change to be heard")


def working_callers(replicas, resource, pat):
    """One on each replica. Each has made a call, so the token is cached there."""
    callers = [Caller(on(replica, resource), pat["token"]) for replica in replicas]
    for caller in callers:
        wait_until(lambda caller=caller: caller.call().is_success, "the token to work")
    return callers


def fail_over(cluster, tenant, replicas):
    cluster.fail_over()
    began = time.monotonic()
    for replica in replicas:
        recovers(partial(Api(replica.url, tenant.token).http.get, "/groups"), began)


def statuses_soon(callers):
    """What each is told once a change that was made just now must have reached it."""
    deadline, statuses = time.monotonic() + PROMPTLY, []
    for caller in callers:
        with Load(caller.call) as load:
            load.wait_for(5, after=deadline)
        statuses.append(set(load.statuses(after=deadline)))
    return statuses


def test_a_revocation_holds_after_failover_to_a_standby_that_lagged(cluster, replicas, stub):
    tenant = unlimited_tenant(replicas[0])
    resource, pat, other = tenant.add_server(stub.mcp_url)["resource"], tenant.issue_pat(), tenant.issue_pat()
    cluster.cut_replication()
    make_changes(tenant, LOST_CHANGES, replicas)
    assert cluster.lag() >= LOST_CHANGES
    callers = working_callers(replicas, resource, pat)
    streams = [Listener(caller) for caller in callers]
    fail_over(cluster, tenant, replicas)

    recovers(partial(revoke, tenant, pat))

    assert statuses_soon(callers) == [{401}, {401}]
    assert all(stream.ended.wait(30) for stream in streams)
    working_callers(replicas, resource, other)


@pytest.mark.parametrize("beyond", [0, 3], ids=["caught_up", "passed"])
def test_it_holds_on_a_replica_that_never_saw_the_counter_go_back(cluster, replicas, stub, beyond):
    awake, asleep = replicas
    tenant, neighbour = unlimited_tenant(awake), unlimited_tenant(awake)
    resource, pat = tenant.add_server(stub.mcp_url)["resource"], tenant.issue_pat()
    cluster.cut_replication()
    make_changes(tenant, LOST_CHANGES, replicas)
    assert cluster.lag() >= LOST_CHANGES
    [caller] = working_callers([asleep], resource, pat)
    stream = Listener(caller)

    with frozen(asleep):
        fail_over(cluster, tenant, [awake])
        recovers(partial(revoke, tenant, pat))
        # In another tenant, so that no later change gives the revocation away.
        make_changes(neighbour, cluster.lag() + beyond, [])
        assert cluster.lag() <= -beyond

    assert statuses_soon([caller]) == [{401}]
    assert stream.ended.wait(30)


# Making a token takes no revision, so where nothing else is lost the counter does not go back.
@pytest.mark.parametrize("lost_changes", [LOST_CHANGES, 0])
def test_a_token_that_the_standby_never_had_stops_working(cluster, replicas, stub, lost_changes):
    tenant = unlimited_tenant(replicas[0])
    resource, older = tenant.add_server(stub.mcp_url)["resource"], tenant.issue_pat()
    cluster.cut_replication()
    make_changes(tenant, lost_changes, replicas)
    pat = tenant.issue_pat()
    callers = working_callers(replicas, resource, pat)

    fail_over(cluster, tenant, replicas)

    assert statuses_soon(callers) == [{401}, {401}]
    listed = recovers(partial(tenant.api.http.get, "/tokens")).text
    assert older["id"] in listed
    assert pat["id"] not in listed
    working_callers(replicas, resource, older)


def test_all_recovers_when_open_connections_go_silent_and_new_ones_work(server, relay, stub):
    tenant = unlimited_tenant(server)
    resource = tenant.add_server(stub.mcp_url)["resource"]
    known, *strangers = (Caller(resource, tenant.issue_pat()["token"]) for _ in range(1 + POOL_SIZE))
    requests = [stranger.call for stranger in strangers] + [partial(add_group, tenant)] * POOL_SIZE

    with ThreadPoolExecutor(len(requests)) as pool:
        # Fills the pools, so that there are many dead connections to get past.
        list(pool.map(lambda _: (add_group(tenant), tenant.api.get("/groups")), range(4 * POOL_SIZE)))
        assert known.call().is_success

        relay.silence_open()
        began = time.monotonic()
        assert known.call().is_success
        list(pool.map(partial(recovers, since=began), requests))

    def recorded():
        calls = partial(tenant.api.http.get, "/calls", params={"outcome": "ok"})
        return len(recovers(calls, began).json()["data"])

    wait_until(lambda: recorded() == len(stub.texts), "the record of every call")
    recovers(partial(httpx.get, f"{server.url}/readyz"), began)


def test_all_recovers_when_each_new_connection_takes_over_a_second(server, relay, stub):
    tenant = unlimited_tenant(server)
    stranger = Caller(tenant.add_server(stub.mcp_url)["resource"], tenant.issue_pat()["token"])

    relay.delay = 1.2
    relay.close_open()
    began = time.monotonic()

    # Readiness comes last: at first it may still answer from before the fault.
    for request in (stranger.call, partial(add_group, tenant), partial(httpx.get, f"{server.url}/readyz")):
        recovers(request, began)


def test_a_replica_that_dies_holding_the_revision_counter_does_not_block_revocations(
    tmp_path, primary, relay, redis, started, stub
):
    database, port = primary.create_database(), free_port()
    env = shared_settings(database, redis.url, f"http://127.0.0.1:{port}")
    survivor = started(Mcpward(tmp_path / "survivor", env=env, port=port))
    env["MCPWARD_DATABASE_URL"] = through(relay.port, database)
    doomed = started(Mcpward(tmp_path / "doomed", env=env))
    tenant, neighbour = unlimited_tenant(survivor), unlimited_tenant(survivor)
    pat = neighbour.issue_pat()
    [caller] = working_callers([survivor], neighbour.add_server(stub.mcp_url)["resource"], pat)

    # A statement's text is sent once on each connection, and this replica has changed nothing yet.
    relay.silence_at(b'UPDATE "installation"', b"COMMIT")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(Api(doomed.url, tenant.token).delete, f"/tokens/{tenant.issue_pat()['id']}")
        assert relay.saw_marks.wait(30)
        relay.silence_open()
        doomed.kill()
    began = time.monotonic()
    unlocked = "select count(*) from (select from installation for update skip locked) as free"
    assert primary.sql(unlocked, database) == "0"

    recovers(partial(revoke, neighbour, pat), began)

    assert caller.call().status_code == 401
