"""`mcpward master-key rotate`."""

import httpx
import pytest

from faults.probes import headers_seen_upstream, refusal
from support.oauth import obtain_tokens
from support.product import Mcpward, master_key


def use(server, upstream):
    """Makes a tenant with things that rest on the master key. Returns a check that they still work."""
    tenant = server.create_tenant()
    resource = tenant.add_server(upstream.mcp_url, upstream_headers={"X-Team-Key": "sealed"})["resource"]
    tokens = [tenant.issue_pat(format=form)["token"] for form in ("jwt", "key")]
    head = server.cli("audit", "verify", tenant.slug).stdout.split()[-1]

    def check():
        tokens.append(obtain_tokens(tenant.issuer, tenant.browser(), resource)["access_token"])
        for token in tokens:
            assert headers_seen_upstream(resource, token)["x-team-key"] == "sealed"
        assert "events verified" in server.cli("audit", "verify", tenant.slug, "--head", head).stdout

    check()
    return check


def test_a_generated_key_is_replaced_beside_a_running_server(tmp_path, started, upstream):
    server, key_file = started(Mcpward(tmp_path / "data")), tmp_path / "data/master.key"
    check, old = use(server, upstream), key_file.read_text()
    server.cli("backup", tmp_path / "backup")

    server.cli("master-key", "rotate")

    assert key_file.read_text() != old and key_file.stat().st_mode & 0o777 == 0o600
    check()
    server.restart()
    check()
    assert "master key is not the one" in refusal(server.data_dir, env={"MCPWARD_MASTER_KEY": old})
    assert "events verified" in Mcpward(tmp_path / "backup").cli("audit", "verify").stdout


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_given_key_is_replaced_beside_a_running_server(request, tmp_path, started, upstream, database):
    old = {"MCPWARD_MASTER_KEY": master_key()}
    if database == "postgres":
        old["MCPWARD_DATABASE_URL"] = request.getfixturevalue("postgres").create_database()
    server, new = started(Mcpward(tmp_path / "data", env=old)), master_key()
    check = use(server, upstream)
    (tmp_path / "new").write_text(f"{new}\n")

    server.cli("master-key", "rotate", "--new-key-file", tmp_path / "new")

    server.env["MCPWARD_MASTER_KEY"] = new
    check()
    # The process that still holds the old key makes a tenant that the new one has to open.
    operator = {"Authorization": f"Bearer {server.cli('operator', 'token').stdout.strip()}"}
    later = {"slug": "later", "owner_email": "owner@example.com"}
    httpx.post(f"{server.url}/api/v1/tenants", json=later, headers=operator, timeout=60).raise_for_status()
    server.restart()
    check()
    assert "events verified" in server.cli("audit", "verify", "later").stdout
    assert "master key is not the one" in refusal(server.data_dir, env=old)
    assert not (server.data_dir / "master.key").exists()


@pytest.mark.parametrize(("content", "cause"), [(None, "give the new one"), ("too short", "32 bytes")])
def test_a_rotation_without_a_good_new_key_changes_nothing(tmp_path, content, cause):
    installation = Mcpward(tmp_path / "data", env={"MCPWARD_MASTER_KEY": master_key()})
    installation.create_tenant()
    (tmp_path / "new").write_text(content or "")
    flags = ["--new-key-file", tmp_path / "new"] if content else []

    done = installation.cli("master-key", "rotate", *flags, check=False)

    assert done.returncode == 1 and cause in done.stderr
    assert "events verified" in installation.cli("audit", "verify").stdout


def test_a_rotation_that_was_cut_off_is_finished_by_the_next_start(tmp_path, started):
    installation, key_file = Mcpward(tmp_path), tmp_path / "master.key"
    installation.create_tenant()
    old = key_file.read_text()
    installation.cli("master-key", "rotate")
    new = key_file.rename(tmp_path / "master.key.next").read_text()
    key_file.write_text(old)

    started(installation)

    assert key_file.read_text() == new and not (tmp_path / "master.key.next").exists()
