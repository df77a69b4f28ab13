"""Installations last for one file, so that idle processes do not slow the others."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from faults.installation import two_replicas
from faults.overload import unharmed
from faults.split import split_services
from faults.stub import Stub
from support.services import Redis


@pytest.fixture
def stub(started):
    return started(Stub())


@pytest.fixture
def pool(stub):
    """Threads for requests that are sent at once, and that may still wait on the stub when a test ends."""
    with ThreadPoolExecutor(200) as threads:
        yield threads
        stub.released.set()


@pytest.fixture
def overloaded(tmp_path):
    with unharmed(tmp_path) as watched:
        yield watched


@pytest.fixture(scope="module")
def own_redis():
    """One that a test may stop, if it starts it again."""
    with Redis() as server:
        yield server


@pytest.fixture(scope="module")
def replicas(tmp_path_factory, postgres, own_redis):
    with two_replicas(tmp_path_factory.mktemp("pair"), postgres.create_database(), own_redis.url) as pair:
        yield pair


@pytest.fixture(scope="module")
def split(tmp_path_factory, postgres, redis):
    with split_services(tmp_path_factory.mktemp("split"), postgres.create_database(), redis.url) as services:
        yield services
