"""A PostgreSQL primary with a real streaming standby, behind one address."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from faults.relay import Relay
from support.paths import tool
from support.process import run, wait_until
from support.services import Postgres


def through(port: int, database_url: str) -> str:
    """The same database, reached on another port."""
    return f"postgres://mcpward@127.0.0.1:{port}/{database_url.rpartition('/')[2]}"


class Standby(Postgres):
    def __init__(self, primary_url: str):
        super().__init__()
        data = self.directory / "data"
        shutil.rmtree(data)
        flags = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest"]
        run([tool("pg_basebackup"), *flags, "--dbname", primary_url, "--pgdata", data], **self._options)

    def is_ready(self) -> bool:
        return "started streaming WAL" in self.log and "ready to accept read-only connections" in self.log


@dataclass
class Cluster:
    primary: Postgres
    standby: Standby
    replication: Relay
    address: Relay
    url: str

    def cut_replication(self) -> None:
        """The standby has all that was written until now, and gets no more."""
        written = self.primary.sql("select pg_current_wal_lsn()")
        has_it = f"select pg_last_wal_replay_lsn() >= '{written}'"
        wait_until(lambda: self.standby.sql(has_it) == "t", "the standby to catch up")
        self.replication.silence_open()

    def fail_over(self) -> None:
        assert self.standby.sql("select pg_promote()") == "t"
        self.address.switch_to(self.standby.port)

    def lag(self) -> int:
        """How far the standby's revision counter is behind the one that the primary reached."""
        ahead, behind = (
            int(server.sql("select revision from installation", through(server.port, self.url)))
            for server in (self.primary, self.standby)
        )
        return ahead - behind


@contextmanager
def with_standby(primary: Postgres) -> Iterator[Cluster]:
    with (
        Relay(primary.port) as replication,
        Relay(primary.port) as address,
        Standby(through(replication.port, primary.url)) as standby,
    ):
        yield Cluster(
            primary, standby, replication, address, through(address.port, primary.create_database())
        )
