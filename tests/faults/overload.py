"""A process to overload, with a watch on its memory and on a tenant that has done nothing wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from faults.installation import MIB, peak_memory, unlimited_tenant
from faults.stub import Stub
from faults.traffic import Caller, Load
from support.product import Mcpward
from support.tenant import Tenant

# Four times what a tenant may have held, since buffers are copied as they grow and freed memory is
# returned late. Each test offers at least twice this, where size is what it is about.
MOST_GROWTH = 256 * MIB


@dataclass
class Overloaded:
    server: Mcpward
    neighbour: Tenant
    neighbours_stub: Stub
    neighbours_caller: Caller
    peak_at_first: int
    most_growth: int = MOST_GROWTH

    def check_memory(self) -> None:
        growth = peak_memory(self.server) - self.peak_at_first
        assert growth < self.most_growth, f"it grew by {growth // MIB} MiB"


@contextmanager
def unharmed(directory: Path) -> Iterator[Overloaded]:
    """The process is new: in a used one, an earlier peak and the memory freed since would hide growth."""
    with Mcpward(directory, "--workers", 2) as server, Stub() as stub:
        neighbour = unlimited_tenant(server)
        caller = Caller(neighbour.add_server(stub.mcp_url)["resource"], neighbour.issue_pat()["token"])
        with Load(caller.call, pause=0.1) as load:
            overloaded = Overloaded(server, neighbour, stub, caller, peak_memory(server))
            yield overloaded
            load.wait_for(1)
        assert set(load.statuses()) == {200}, load.statuses()
        overloaded.check_memory()
