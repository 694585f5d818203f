"""The same generator, TLS and payload against vsmgw and against brokers."""

import asyncio
import signal
import time
from collections.abc import Awaitable, Callable, Sequence

from loadtests import workspace as stage
from loadtests.bench import brokers
from loadtests.bench.brokers import TITLES, Broker, Kind
from loadtests.bench.lab import Lab, costs_of
from loadtests.bench.rates import Shape, Subject
from loadtests.load import checker
from loadtests.load.client import Meter
from loadtests.load.generator import Generator, meters_of
from loadtests.load.series import Series
from vsmgw.errors import InputError
from vsmgw.site import Site

_KILL_AFTER_S, _PLAIN_DRAIN_S = 3, 5


def _aimed(site: Site, broker: Broker) -> list[Meter]:
    return meters_of(site, lambda _: broker.address)


async def _broker_acks(lab: Lab, kind: Kind, site: Site, shape: Shape) -> None:
    case = f"{shape}, {TITLES[kind]}"
    async with brokers.running(kind, site, lab.work) as broker:
        await broker.subscribe(keep=False)
        async with lab.connected(_aimed(site, broker), shape.window) as generator:
            before = broker.usage()
            stretch = await lab.load(case, generator, None, lab.duration_s)
            costs = costs_of(before, after := broker.usage(), stretch.acknowledged)
    rate = stretch.acknowledged_in_time / stretch.seconds
    lab.record(case, reference=True, acks=rate, **costs, memory=after.hosts_bytes / 2**20)


async def _plain_stored(lab: Lab, site: Site, shape: Shape) -> None:
    """Its queue would take minutes to drain, so it is given the better of two rates: under load,
    and afterwards with the machine to itself. The whole run's lies between them."""
    case = f"{shape}, {TITLES['plain']}"
    async with brokers.running("plain", site, lab.work) as broker:
        await broker.subscribe(keep=True)
        async with lab.connected(_aimed(site, broker), shape.window) as generator:
            before, began = broker.usage(), time.monotonic()
            await lab.load(case, generator, None, lab.duration_s)
            ended, count = time.monotonic(), broker.progress()
            await asyncio.sleep(_PLAIN_DRAIN_S)
            total = broker.progress()
            rate = max(count / (ended - began), (total - count) / (time.monotonic() - ended))
            costs = costs_of(before, broker.usage(), max(total, 1))
    lab.record(case, reference=True, stored=rate, **costs)


async def _killed_under_load(generator: Generator, kill: Callable[[], Awaitable[None]]) -> Series:
    """Nothing is sent again afterwards, so what is missing then was acknowledged and lost."""
    stop = asyncio.Event()
    loading = asyncio.create_task(generator.run(None, stop))
    try:
        await asyncio.sleep(_KILL_AFTER_S)
        await kill()
    finally:
        stop.set()
    return (await loading).series


async def _own_loss(lab: Lab, subject: Subject) -> None:
    fleet = subject.fleet

    async def kill() -> None:
        for service_name in reversed(fleet.service_names):
            if instance := await fleet.running(service_name):
                await fleet.call(instance.send, signal.SIGKILL)
                await fleet.call(instance.stop)

    async with subject.ready() as generator:
        series = await _killed_under_load(generator, kill)
        generator.close()
        await fleet.up(lambda _: None)
        await stage.forwarded(fleet)
        verdict = checker.check_site(fleet.site, series)
    lab.results.verdict += verdict
    lab.record("SIGKILL, vsmgw", lost=verdict.lost, acknowledged=verdict.acknowledged)


async def _broker_loss(lab: Lab, kind: Kind, site: Site, shape: Shape) -> None:
    async with brokers.running(kind, site, lab.work) as broker:
        await broker.subscribe(keep=True)
        async with lab.connected(_aimed(site, broker), shape.window) as generator:
            series = await _killed_under_load(generator, lambda: asyncio.to_thread(broker.kill))
        await broker.restart()
        await asyncio.sleep(2)
        await broker.quiet()
        verdict = checker.check(series, broker.received())
    case = f"SIGKILL, {TITLES[kind]}"
    lab.record(case, reference=True, lost=verdict.lost, acknowledged=verdict.acknowledged)


def installed() -> dict[Kind, str]:
    versions = {kind: version for kind in TITLES if (version := brokers.version_of(kind))}
    if "mosquitto" not in versions:
        raise InputError("peers needs Linux and Mosquitto: apt install mosquitto mosquitto-clients")
    return versions


async def run(lab: Lab, shapes: Sequence[Shape]) -> None:
    versions, results = installed(), lab.results
    results.settings["peers"] = versions
    if "nats" not in versions:
        results.warn(TITLES["nats"], "left out, since no nats-server 2.10 or newer is installed")
    acking: list[Kind] = [kind for kind in versions if kind != "plain"]
    subjects = {shape: Subject(lab, shape) for shape in shapes}
    first, main = next(iter(subjects.items()))
    for _ in lab.rounds():
        for shape, subject in subjects.items():
            async with subject.ready() as generator:
                await lab.acks(f"{shape}, vsmgw", subject.fleet, generator)
            for kind in acking:
                await _broker_acks(lab, kind, subject.fleet.site, shape)
        async with main.ready() as generator:
            await lab.stored(f"{first}, vsmgw end to end", main.fleet, generator)
        await _plain_stored(lab, main.fleet.site, first)
    await _own_loss(lab, main)
    for kind in versions:
        await _broker_loss(lab, kind, main.fleet.site, first)
    for shape in shapes:
        for title in (TITLES[kind] for kind in acking):
            cases = (f"{shape}, vsmgw", f"{shape}, {title}")
            results.add_ratio(f"{shape} acks: vsmgw / {title}", "acks", *cases)
    cases = (f"{first}, vsmgw end to end", f"{first}, {TITLES['plain']}")
    results.add_ratio(f"{first} stored: vsmgw / {TITLES['plain']}", "stored", *cases)
