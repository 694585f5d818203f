"""A host at a small quota, with the real evaluator, for far more results than the quota holds."""

import asyncio
from contextlib import suppress
from decimal import Decimal

import pytest

from tests.gateway.fakes import GATEWAY, START_US, FakeUplink, create_host_site
from tests.gateway.helpers import ENERGY
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.pace import Pace
from vsmgw.gateway.wan import Wan
from vsmgw.metering import body
from vsmgw.metering.periods import MINUTE_US, QUARTER_US
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import format_time, now_us
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.journal import Commit
from vsmgw.storage.records import Change

METER = "m-00001"
# A quarter of the least that a site can set, which keeps the run short.
QUOTA_BYTES = 256 << 10
PROFILE = f"""[[profile]]
name = "feed-in"
taf = 9
obis = ["{ENERGY}"]
since = {format_time(START_US)}
"""


class SetClock(Clock):
    """Shows the time that the test sets, and cuts every sleep short."""

    elapsed_s = 0

    def __init__(self):
        self.time_us = START_US

    def now_us(self):
        return self.time_us

    async def sleep(self, seconds):
        await asyncio.sleep(seconds / 100)


def entry(time_us):
    wh = (time_us - START_US) // MINUTE_US
    values = {ENERGY: Value(Decimal(wh), "Wh")}
    return (GATEWAY, METER, time_us, body.pack(Reading(None, values, serial="1" * 60)))


class SmallHost:
    """The WAN side of a host on a real journal, whose meter sends once a minute."""

    def __init__(self, site, journal):
        self.journal = journal
        self.clock = SetClock()
        self.uplink = FakeUplink(self.clock)
        self._grew = asyncio.Event()
        self.wan = Wan(
            SiteView(site, "h1"), journal, {}, self._grew, Stats(), Pace(100), self.clock
        )

    @property
    def results(self):
        return self.uplink.received.get(CONCENTRATOR, [])

    async def take(self, times_us):
        entries = [entry(time_us) for time_us in times_us]
        on_quarters = [entry(time_us) for time_us in times_us if time_us % QUARTER_US == 0]
        await self.journal.append(
            Commit(now_us(), entries, quarter_hour_entries=on_quarters, sampled=entries)
        )
        self._grew.set()

    async def settle(self, results):
        records = self.journal.records
        async with asyncio.timeout(30):
            while (
                await records.dirty_periods(1)
                or len(self.results) < results
                or await records.unsent_counts()
                or self.journal.has_news(CONCENTRATOR)
            ):
                await asyncio.sleep(0.01)

    async def run_for(self, minutes):
        results = len(self.results) + minutes
        end_us = self.clock.time_us + minutes * MINUTE_US
        await self.take(range(self.clock.time_us, end_us, MINUTE_US))
        self.clock.time_us = end_us
        # The last minute's result is due only a little after its end.
        await self.settle(results - 1)


@pytest.fixture
async def host(open_journal, tmp_path):
    journal = await open_journal([CONCENTRATOR], quota_bytes=QUOTA_BYTES)
    host = SmallHost(create_host_site(tmp_path / "site"), journal)
    await host.wan.configs.install(
        GATEWAY, host.wan.configs.successor(GATEWAY, 1, PROFILE), Change()
    )
    leading = asyncio.create_task(host.wan.lead_over(host.uplink))
    yield host
    leading.cancel()
    with suppress(asyncio.CancelledError):
        await leading


@pytest.mark.slow
async def test_days_of_taf9_at_a_small_quota_lose_nothing(host):
    minutes = 2880
    for _ in range(minutes // 120):
        await host.run_for(120)
    await host.settle(minutes - 1)

    assert not await host.journal.history(GATEWAY, (0, ""), START_US + 1, 1), "it was never full"
    assert len(host.uplink.readings) == minutes
    assert len({result["id"] for result in host.results}) == len(host.results) == minutes - 1
    quarters = range(START_US, host.clock.time_us, QUARTER_US)
    assert len(await host.journal.records.quarter_hour_values(METER, quarters)) == len(quarters)
    assert await host.journal.quota_problems() == []

    # The first result's record may be gone. A resend must not pass for its first revision.
    await host.take([START_US])
    await host.settle(0)
    assert len(host.results) == minutes - 1
