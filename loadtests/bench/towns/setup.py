"""Sets a town up for each subject, and takes it down again."""

import asyncio
import os
import shutil
import time
from collections.abc import AsyncIterator, Awaitable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

from loadtests import digests, sites, taf7
from loadtests.bench import brokers
from loadtests.bench.baseline import Release
from loadtests.bench.lab import Lab
from loadtests.bench.towns.subjects import Mosquitto, Subject, Vsmgw
from loadtests.testbed.postgres import Postgres
from vsmgw.cli.common import say
from vsmgw.site import Site


class Lineup(NamedTuple):
    """Who serves the town, and how."""

    releases: Sequence[Release]
    # Of each meter's TAF7 series.
    history_days: int
    on_postgres: bool = False
    with_mosquitto: bool = False


class Subjects(NamedTuple):
    """`releases` are in the order of the lineup."""

    releases: list[Vsmgw]
    peers: list[Subject]


async def _together(steps: Iterable[Awaitable[None]]) -> None:
    """Lets all of them finish, so that nothing is still starting when an error is handled."""
    for outcome in await asyncio.gather(*steps, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome


def _add_release(
    stack: AsyncExitStack, lab: Lab, original: Site, release: Release, *, on_postgres: bool
) -> Vsmgw:
    postgres = stack.enter_context(Postgres(lab.work)) if on_postgres else None
    root = lab.next_site_folder()
    # Before its database goes, without which it could not be removed in order.
    stack.callback(shutil.rmtree, root, ignore_errors=True)
    site = sites.copy_site(original, root)
    subject = Vsmgw(lab, release, site, postgres)
    stack.push_async_callback(subject.fleet.down)
    stack.callback(subject.generator.close)
    return subject


async def _add_mosquitto(stack: AsyncExitStack, lab: Lab, site: Site) -> Subject:
    running = brokers.running(brokers.COUNTING_MOSQUITTO, site, lab.work)
    broker = await stack.enter_async_context(running)
    await broker.subscribe(keep=True)
    subject = Mosquitto(lab, site, broker)
    stack.callback(subject.generator.close)
    return subject


async def _start(lab: Lab, subject: Vsmgw, history_days: int) -> None:
    fleet = subject.fleet
    await subject.create_store()
    await fleet.call(digests.fill_digests, fleet)
    if lab.with_taf7:
        await fleet.call(taf7.fill_series, fleet, history_days)
    await subject.start()
    if lab.with_taf7:
        took_s = await taf7.switch_on(fleet)
        say(f"  {subject.title}: TAF7 is on; yesterday's series arrived in {took_s:.1f} s")


@asynccontextmanager
async def serving(lab: Lab, households: int, lineup: Lineup) -> AsyncIterator[Subjects]:
    """Each subject's meters are connected, and have sent one reading."""
    began = time.monotonic()
    say(f"Setting up {households:,} households")
    async with AsyncExitStack() as stack:
        original = lab.make_site(households)
        stack.callback(shutil.rmtree, original.root, ignore_errors=True)
        releases = [
            _add_release(stack, lab, original, release, on_postgres=lineup.on_postgres)
            for release in lineup.releases
        ]
        say("Starting the sites")
        await _together(_start(lab, subject, lineup.history_days) for subject in releases)
        peers = [await _add_mosquitto(stack, lab, original)] if lineup.with_mosquitto else []
        for subject in (*releases, *peers):
            say(f"Connecting the meters to {subject.title}")
            await subject.connect()
            await subject.warm_up()
        # Or a measurement's fsync would wait for what the setup has written.
        await asyncio.to_thread(os.sync)
        say(f"Set up in {time.monotonic() - began:.0f} s")
        yield Subjects(releases, peers)
