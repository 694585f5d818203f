"""When a meter that has never sent becomes an alarm."""

import asyncio

import pytest

from tests.memory import FakeClock, MemoryJournal
from vsmgw.gateway.awaited import AwaitedMeters
from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.service.lifecycle import SiteView, cancel
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site
from vsmgw.storage.journal import LastSeen

HOUR_S = 3600


@pytest.fixture
async def clock():
    with FakeClock() as clock:
        yield clock


async def test_only_the_time_counts_in_which_the_host_has_run_and_known_it(tmp_path, clock):
    site = create_site(tmp_path / "site", 1, 2)
    view = SiteView(site, "h1")
    journal = MemoryJournal()
    meters = MeterStates(view, {}, clock)

    async def run_host(seconds):
        awaited = AwaitedMeters(view, meters, clock)
        task = asyncio.create_task(awaited.remember(journal.records, lambda: True))
        await clock.advance(seconds)
        await cancel([task])
        return awaited

    assert (await run_host(1.5 * HOUR_S)).overdue() == []
    await clock.advance(100 * HOUR_S)
    with provision(site) as provisioner:
        provisioner.add_meter("gw-00001", "new")
    view.refresh()
    assert (await run_host(0.4 * HOUR_S)).overdue() == []
    awaited = await run_host(0.2 * HOUR_S)
    assert awaited.overdue() == ["m-00001", "m-00002"]

    meters.learn_from_replicas({"m-00001": LastSeen(clock.now_us(), connected=True)})
    with provision(site) as provisioner:
        provisioner.revoke_meter("m-00002")
    view.refresh()
    assert (awaited.overdue(), awaited.never_seen()) == ([], ["new"])
    await journal.close()
