import pytest
from hypothesis import settings

from loadtests.testbed.postgres import Postgres, find_binaries
from tests.rig import Rig
from tests.support import need

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def postgres():
    """Each site has a schema of its own in it. A test that harms a server starts its own."""
    need(find_binaries(), "PostgreSQL's server is not installed")
    with Postgres() as server:
        yield server


@pytest.fixture
def make_rig(tmp_path):
    """Makes sites that are not started yet. Takes Rig's arguments, without the folder."""
    rigs = []

    def make(*args, **kwargs):
        rigs.append(Rig(tmp_path / f"site{len(rigs)}", *args, **kwargs))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()


@pytest.fixture
def running(make_rig):
    """Two gateways with a meter each, and their concentrator."""
    return make_rig().start("concentrator", "gateway")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """One running site for a whole module. Its tests keep apart by adding their own meters."""
    rig = Rig(tmp_path_factory.mktemp("shared") / "site")
    try:
        yield rig.start("concentrator", "gateway")
    finally:
        rig.close()
