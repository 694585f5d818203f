"""What `open_backend` gives, on both stores."""

import asyncio
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest

from vsmgw.errors import InputError
from vsmgw.metering.periods import QUARTER_US
from vsmgw.service.backend import open_journal
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.backend import open_backend
from vsmgw.site.locks import ServiceLock
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site
from vsmgw.storage.journal import Commit

ENTRY = ("gw-00001", "m-00001", 1, b"1-0:1.8.0=Wh|1")


@pytest.fixture(params=["sqlite", "postgresql"])
def site(request, tmp_path):
    settings = {}
    if request.param == "postgresql":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    made = create_site(tmp_path / "site", settings=settings)
    assert open_backend(made).name == request.param
    yield made
    open_backend(made).drop()


@asynccontextmanager
async def journal_of(site):
    async with open_journal(SiteView(site, "h1"), asyncio.Event()) as (journal, replica):
        assert (replica is not None) == open_backend(site).supports_replicas
        yield journal


async def test_a_host_holds_its_lock_for_as_long_as_its_journal_is_open(site):
    async with journal_of(site):
        with pytest.raises(InputError, match="in use by another vsmgw process"):
            ServiceLock(site, "h1").claim()
    assert not ServiceLock(site, "h1").is_held()


async def test_a_wipe_takes_the_data_and_leaves_a_site_that_runs(site):
    backend = open_backend(site)
    async with journal_of(site) as journal:
        await journal.append(Commit(0, [ENTRY]))
    with backend.reader() as reader:
        assert list(reader.unforwarded("h1")) == [ENTRY]
    backend.wipe()
    async with journal_of(site) as journal:
        assert not journal.has_news("concentrator")


async def test_seeded_values_are_the_same_on_either_store(site):
    await asyncio.to_thread(open_backend(site).seed_series, "h1", ["b", "a"], [range(2, 4)])
    async with journal_of(site) as journal:
        values = await journal.records.quarter_hour_values(
            "b", range(0, 9 * QUARTER_US, QUARTER_US)
        )
    assert values == [
        (2 * QUARTER_US, 2 * QUARTER_US, b"1-0:1.8.0=Wh,1-0:2.8.0=Wh|201.5,20.0"),
        (3 * QUARTER_US, 3 * QUARTER_US, b"1-0:1.8.0=Wh,1-0:2.8.0=Wh|301.5,30.0"),
    ]


def test_a_host_loads_only_its_own_stores_driver(site):
    code = """if True:
        import asyncio, sys
        import vsmgw.gateway.host
        from vsmgw.service.backend import SiteView, open_journal
        from vsmgw.site import Site
        async def main():
            async with open_journal(SiteView(Site(sys.argv[1]), "h1"), asyncio.Event()):
                print(*{"asyncpg", "sqlite3"} & set(sys.modules))
        asyncio.run(main())"""
    loaded = subprocess.check_output([sys.executable, "-c", code, site.root], text=True).split()
    assert loaded == [{"sqlite": "sqlite3", "postgresql": "asyncpg"}[open_backend(site).name]]


def test_a_store_is_given_the_services_keys_and_no_clients(site, monkeypatch):
    published = {}
    backend_type = type(open_backend(site))
    monkeypatch.setattr(backend_type, "publish", lambda _self, _, files: published.update(files))
    with provision(site) as provisioner:
        provisioner.add_meter(provisioner.add_gateway("new"))
    assert list(published) == [site.signing_key("h1", "new", 0)]
