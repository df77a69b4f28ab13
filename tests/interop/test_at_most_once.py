"""A token that ends during a call never makes a real client, which could get another, send the call again."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import anyio
import pytest
from mcp.shared.exceptions import MCPError

from interop.conversation import run_with_person
from interop.sdk_client import run_client
from interop.work import PATIENCE, Failure, SteeredClient, WorkServer
from support.oauth import obtain_tokens
from support.process import wait_until

TOKEN_SECONDS = 4


def python_client(browser, **given):
    return anyio.run(partial(run_client, browser, **given))


CLIENTS = {
    "typescript-1": partial(run_with_person, "sdk_client.mjs", sdk=1),
    "typescript-2": partial(run_with_person, "sdk_client.mjs", sdk=2),
    "typescript-2-negotiating": partial(run_with_person, "sdk_client.mjs", sdk=2, negotiate=True),
    "python-legacy": partial(python_client, mode="legacy"),
    "python-negotiating": partial(python_client, mode="auto"),
}
both_kinds_of_answer = pytest.mark.parametrize("answers", ["json", "events"])


@pytest.fixture
def pool():
    """It does not wait for its threads, which a failed test leaves waiting for the upstream."""
    threads = ThreadPoolExecutor(len(CLIENTS))
    yield threads
    threads.shutdown(wait=False)


def revoke_the_grant(tenant):
    [grant] = tenant.api.get("/grants")["data"]
    tenant.api.delete(f"/grants/{grant['id']}")


@both_kinds_of_answer
def test_a_call_outlives_its_access_token(tenant, started, pool, answers):
    # They wait side by side, each on a tool of its own name.
    upstream = started(WorkServer(answers, *CLIENTS))
    url = tenant.add_server(upstream.mcp_url)["resource"]
    tenant.api.patch("/settings", access_token_seconds=TOKEN_SECONDS)
    runs = {
        name: pool.submit(client, tenant.browser(), url=url, steps=[name, "echo"])
        for name, client in CLIENTS.items()
    }
    upstream.wait_for("began", *CLIENTS)

    time.sleep(TOKEN_SECONDS + 1.5)
    upstream.finish()

    failures = {name: error for name, run in runs.items() if (error := run.exception(PATIENCE))}
    assert sorted(upstream.logged("began")) == sorted(CLIENTS)
    assert failures == {}
    for name, run in runs.items():
        seen = run.result()
        assert seen["results"] == ["done", "milk"], name
        assert set(seen["grants"][1:]) == {"refresh_token"}, name


@both_kinds_of_answer
@pytest.mark.parametrize("options", [{"sdk": 1}, {"sdk": 2, "negotiate": True}], ids=["1", "2-negotiating"])
def test_a_typescript_client_is_told_of_a_revocation_in_a_200(tenant, started, answers, options):
    upstream = started(WorkServer(answers, "slow"))
    url = tenant.add_server(upstream.mcp_url)["resource"]
    tokens = obtain_tokens(tenant.issuer, tenant.browser(), url)
    call = started(SteeredClient(url, tokens=tokens, **options)).begin("call", "slow")
    upstream.wait_for("began", "slow")

    revoke_the_grant(tenant)

    assert call.result(PATIENCE) == Failure(200, "invalid_token")
    assert upstream.logged("began") == ["slow"]


@both_kinds_of_answer
def test_a_python_client_does_not_sign_in_again_to_repeat_a_revoked_call(tenant, started, pool, answers):
    upstream = started(WorkServer(answers, "slow"))
    url = tenant.add_server(upstream.mcp_url)["resource"]
    run = pool.submit(CLIENTS["python-legacy"], tenant.browser(), url=url, steps=["slow"])
    upstream.wait_for("began", "slow")

    revoke_the_grant(tenant)
    wait_until(lambda: run.done() or upstream.logged("began") != ["slow"], "the client's reaction")
    upstream.finish()

    error = run.exception(PATIENCE)
    assert upstream.logged("began") == ["slow"]
    while isinstance(error, ExceptionGroup):
        [error] = error.exceptions
    assert isinstance(error, MCPError)
    assert error.data["reason"] == "invalid_token"
