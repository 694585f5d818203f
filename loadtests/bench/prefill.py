"""Gives a stopped host a journal full of readings, and profiles, without any meter or command."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager

import msgspec

from vsmgw.metering.periods import SECOND_US, Period
from vsmgw.metering.profiles import GatewayConfig
from vsmgw.metering.times import now_us
from vsmgw.protocol.wire import JournalRange
from vsmgw.service.backend import open_journal, open_reading_store
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR, Site, profile_succession
from vsmgw.site.config import load_zone
from vsmgw.storage.journal import Commit, Entry, Journal
from vsmgw.storage.records import Change

# The most ticks that a host with the default `gateway.latency_ms` has.
_COMMITS_A_SECOND = 20
_BODY = (
    b"1-0:1.8.0=Wh,1-0:2.8.0=Wh,1-0:16.7.0=W,1-0:36.7.0=W,1-0:56.7.0=W,1-0:76.7.0=W,"
    b"1-0:32.7.0=V,1-0:14.7.0=Hz|512250.5,80120.0,-%d,-120,-130,-140,230.1,50.0"
)


def feed_in_w(number: int, time_us: int) -> int:
    """What the household with this number feeds in. It differs among neighbours and seconds."""
    return 1 + (61 * number + time_us // SECOND_US) % 9973


def seconds(
    households: Sequence[tuple[str, str]], period: Period, *, in_one_commit: bool = False
) -> Iterator[list[Commit]]:
    """The commits of each second, with a reading from each (gateway, meter)."""
    parts = min(1 if in_one_commit else _COMMITS_A_SECOND, len(households))
    for time_us in range(*period, SECOND_US):
        entries: list[Entry] = [
            (gateway, meter, time_us, _BODY % feed_in_w(number, time_us))
            for number, (gateway, meter) in enumerate(households)
        ]
        yield [
            Commit(time_us + part * SECOND_US // parts, entries[part::parts])
            for part in range(parts)
        ]


@asynccontextmanager
async def _journal_of(site: Site, host: str) -> AsyncIterator[Journal]:
    async with open_journal(SiteView(site, host), asyncio.Event()) as (journal, _):
        yield journal


async def fill(
    site: Site, host: str, new: Iterator[list[Commit]], advance: Callable[[], None]
) -> None:
    """The readings are indexed as a host would, and count as delivered."""
    async with _journal_of(site, host) as journal:

        async def maintain() -> None:
            if journal.coordinator is not None:
                await journal.coordinator.watch()
            while await journal.maintain(now_us()):
                pass

        for commits in new:
            for commit in commits:
                await journal.append(commit)
            await maintain()
            advance()
        tail = await journal.tail()
        await journal.advance(CONCENTRATOR, tail)
        await maintain()
    async with open_reading_store(SiteView(site, CONCENTRATOR), asyncio.Event()) as (store, _):
        await store.add(JournalRange(journal.id, 0, tail, first=True), [])


async def configure(site: Site, host: str, text: str) -> None:
    """Makes this profile file the only one that the host's gateways have ever had."""
    registry = SiteView(site, host).registry
    zone = load_zone(site.config.gateway.timezone)
    change = Change()
    for gateway in registry.gateways_of(host):
        meters = registry.meters_of(gateway)
        config = profile_succession.successor(
            GatewayConfig(), text, 1, registry, meters, now_us(), zone
        )
        change.documents["setup", gateway, ""] = msgspec.msgpack.encode(config)
    async with _journal_of(site, host) as journal:
        await journal.records.apply(change)
