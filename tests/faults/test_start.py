"""What a process needs in order to start, and what it says when it lacks it."""

import sqlite3
from contextlib import closing

import pytest

from faults.probes import do_the_main_job, refusal
from support import paths
from support.process import run
from support.product import Mcpward, master_key

FROM_THE_FUTURE = "insert into seaql_migrations (version, applied_at) values ('m9999_from_the_future', 1)"


@pytest.fixture
def shared(postgres, redis):
    """The settings that the processes of a split set-up have in common."""
    return {
        "MCPWARD_DATABASE_URL": postgres.create_database(),
        "MCPWARD_REDIS_URL": redis.url,
        "MCPWARD_MASTER_KEY": master_key(),
    }


@pytest.mark.parametrize("service", ["issuer", "api", "console", "gateway"])
@pytest.mark.parametrize("lacking", ["MCPWARD_REDIS_URL", "MCPWARD_MASTER_KEY"])
def test_a_split_service_names_what_it_lacks_and_makes_nothing(tmp_path, postgres, shared, service, lacking):
    del shared[lacking]

    said = refusal(tmp_path / "data", service, env=shared)

    [line] = said.splitlines()
    assert lacking in line and "is needed when the services are split" in line
    assert not (tmp_path / "data").exists()
    tables = "select count(*) from pg_tables where schemaname = 'public'"
    assert postgres.sql(tables, shared["MCPWARD_DATABASE_URL"]) == "0"


def test_a_split_service_that_lacks_both_is_told_of_both_at_once(tmp_path):
    said = refusal(tmp_path, "gateway")

    assert "MCPWARD_REDIS_URL" in said and "MCPWARD_MASTER_KEY" in said


def test_a_replica_with_another_master_key_is_refused_and_quotes_neither(tmp_path, started, shared):
    started(Mcpward(tmp_path, "issuer", env=shared))
    other = master_key()

    said = refusal(tmp_path, "gateway", env=shared | {"MCPWARD_MASTER_KEY": other})

    assert "MCPWARD_MASTER_KEY" in said and "master key is not the one" in said
    assert other not in said and shared["MCPWARD_MASTER_KEY"] not in said


def test_a_password_that_redis_refuses_is_named_and_not_quoted(tmp_path, redis, shared):
    url = redis.url.replace("//", "//mcpward:not-the-password@")

    said = refusal(tmp_path, "gateway", env=shared | {"MCPWARD_REDIS_URL": url})

    assert "MCPWARD_REDIS_URL" in said and "cannot connect" in said
    assert "not-the-password" not in said


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", ""), ("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_secrets_come_from_files_as_editors_save_them(tmp_path, started, upstream, shared, encoding, ending):
    for name, secret in shared.items():
        (tmp_path / name).write_bytes((secret + ending).encode(encoding))
    files = {f"{name}_FILE": str(tmp_path / name) for name in shared}

    server = started(Mcpward(tmp_path / "data", env=files))

    do_the_main_job(server.create_tenant(), upstream.mcp_url)
    assert "events verified" in run([paths.binary(), "audit", "verify"], env=shared, cwd=tmp_path).stdout
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize("secret", ["DATABASE_URL", "REDIS_URL", "SMTP_URL", "MASTER_KEY"])
def test_a_secret_file_that_is_missing_is_named(tmp_path, secret):
    said = refusal(tmp_path / "data", env={f"MCPWARD_{secret}_FILE": str(tmp_path / "missing")})

    assert f"MCPWARD_{secret}_FILE" in said and f"cannot read {tmp_path / 'missing'}" in said


def test_a_secret_given_both_ways_is_refused(tmp_path):
    (tmp_path / "key").write_text(master_key())
    both = {"MCPWARD_MASTER_KEY": master_key(), "MCPWARD_MASTER_KEY_FILE": str(tmp_path / "key")}

    assert "not both" in refusal(tmp_path / "data", env=both)


def refusals_of_a_newer_database(data_dir, env):
    migrate = Mcpward(data_dir, env=env).cli("migrate", check=False)
    assert migrate.returncode == 1
    for said in (refusal(data_dir, env=env), migrate.stderr):
        assert "newer mcpward" in said and "m9999_from_the_future" in said


def test_an_sqlite_database_from_a_newer_version_is_refused_untouched(tmp_path):
    Mcpward(tmp_path).create_tenant()
    with closing(sqlite3.connect(tmp_path / "mcpward.db", isolation_level=None)) as database:
        database.execute(FROM_THE_FUTURE)
    before = {name: (tmp_path / name).read_bytes() for name in ("mcpward.db", "master.key")}

    refusals_of_a_newer_database(tmp_path, {})

    # Closing the last connection moves whatever the write-ahead log holds into the file.
    with closing(sqlite3.connect(tmp_path / "mcpward.db")) as database:
        database.execute("select * from seaql_migrations").fetchall()
    assert {name: (tmp_path / name).read_bytes() for name in before} == before


def test_a_postgres_database_from_a_newer_version_is_refused_untouched(tmp_path, postgres, shared):
    url = shared["MCPWARD_DATABASE_URL"]
    Mcpward(tmp_path, env=shared).create_tenant()
    postgres.sql(FROM_THE_FUTURE, url)

    def dump():
        # Its backslash commands hold a random word.
        lines = run([paths.tool("pg_dump"), url]).stdout.splitlines()
        return [line for line in lines if not line.startswith(("\\restrict", "\\unrestrict"))]

    before = dump()

    refusals_of_a_newer_database(tmp_path, shared)

    assert dump() == before
