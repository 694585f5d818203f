import shutil

import pytest

from tests.gateway.fakes import create_host_site, memory_host
from vsmgw.site import Site


@pytest.fixture(scope="session")
def host_site(tmp_path_factory):
    return create_host_site(tmp_path_factory.mktemp("host") / "site")


@pytest.fixture
async def host(host_site, tmp_path):
    """A host's WAN side, running in memory on a fake clock."""
    site = Site(shutil.copytree(host_site.root, tmp_path / "site"))
    async with memory_host(site) as running:
        yield running
