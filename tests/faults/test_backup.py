"""`mcpward backup`, and restoring from it."""

import itertools
import shutil
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx

from faults.probes import headers_seen_upstream, refusal
from support.oauth import obtain_tokens
from support.process import wait_until
from support.product import Mcpward, master_key


def everything(api, path, **query):
    while True:
        page = api.get(path, limit=100, **query)
        yield from page["data"]
        if not page["next_cursor"]:
            return
        query["cursor"] = page["next_cursor"]


def test_a_backup_taken_under_writes_restores_one_moment_whole(tmp_path, started, upstream):
    server = started(Mcpward(tmp_path / "data"))
    tenant = server.create_tenant()
    tenant.api.patch("/settings", api_requests_per_minute=0)
    resource = tenant.add_server(upstream.mcp_url, upstream_headers={"X-Team-Key": "sealed"})["resource"]
    tokens = obtain_tokens(tenant.issuer, tenant.browser(), resource)
    pats = [tenant.issue_pat(format=form)["token"] for form in ("jwt", "key")]
    revoked = tenant.issue_pat("mgmt.read")
    tenant.api.delete(f"/tokens/{revoked['id']}")
    written, done = [], threading.Event()

    def write():
        # Renames, as a tenant may have only so many groups.
        group = tenant.api.post("/groups", name="0")
        for number in itertools.takewhile(lambda _: not done.is_set(), itertools.count(1)):
            tenant.api.patch(f"/groups/{group['id']}", name=str(number))
            written.append(number)

    with ThreadPoolExecutor() as threads:
        writing = threads.submit(write)
        try:
            wait_until(lambda: len(written) >= 10 or writing.done(), "writes")
            before = len(written)
            server.cli("backup", tmp_path / "backup")
            after = len(written)
            wait_until(lambda: len(written) > after + 2 or writing.done(), "more writes")
        finally:
            done.set()
        writing.result()
    server.stop()
    shutil.rmtree(tmp_path / "data")

    restored = started(Mcpward(shutil.copytree(tmp_path / "backup", tmp_path / "restored"), port=server.port))

    [group] = tenant.api.get("/groups")["data"]
    assert before <= int(group["name"]) <= after + 1
    assert len(list(everything(tenant.api, "/audit-events", action="group.updated"))) == int(group["name"])
    assert "events verified" in restored.cli("audit", "verify").stdout
    refresh = {"grant_type": "refresh_token"} | {
        name: tokens[name] for name in ("client_id", "refresh_token")
    }
    renewed = httpx.post(f"{tenant.issuer}/oauth/token", data=refresh).raise_for_status().json()
    for token in (*pats, tokens["access_token"], renewed["access_token"]):
        assert headers_seen_upstream(resource, token)["x-team-key"] == "sealed"
    as_revoked = {"Authorization": f"Bearer {revoked['token']}"}
    assert tenant.api.http.get("/me", headers=as_revoked).status_code == 401


def test_a_backup_is_as_private_as_the_original_and_overwrites_nothing(tmp_path, mcpward):
    backup = tmp_path / "backup"

    assert "holds the master key" in mcpward.cli("backup", backup).stdout

    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (backup, *backup.iterdir())}
    assert modes == {"backup": 0o700, "mcpward.db": 0o600, "master.key": 0o600}
    again = mcpward.cli("backup", backup, check=False)
    assert again.returncode == 1 and "it is not empty" in again.stderr


def test_a_master_key_that_was_given_stays_out_of_the_backup(tmp_path):
    env, backup = {"MCPWARD_MASTER_KEY": master_key()}, tmp_path / "backup"
    original = Mcpward(tmp_path / "data", env=env)
    original.create_tenant("acme")

    original.cli("backup", backup)

    assert [path.name for path in backup.iterdir()] == ["mcpward.db"]
    assert "is needed to open the database" in refusal(backup)
    assert Mcpward(backup, env=env).cli("audit", "verify").stdout.startswith("acme: ")


def test_a_mistyped_data_directory_is_not_backed_up_as_an_empty_one(tmp_path):
    done = Mcpward(tmp_path / "mistyped").cli("backup", tmp_path / "backup", check=False)

    assert done.returncode == 1 and "there is no installation" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_postgres_is_left_to_pg_dump(tmp_path, postgres):
    installation = Mcpward(tmp_path, env={"MCPWARD_DATABASE_URL": postgres.create_database()})

    done = installation.cli("backup", tmp_path / "backup", check=False)

    assert done.returncode == 1 and "pg_dump" in done.stderr
