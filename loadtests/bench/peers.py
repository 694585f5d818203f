"""The same generator, TLS and payload against vsmgw and against brokers."""

import asyncio
import signal
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager

from loadtests import sites
from loadtests.bench import brokers
from loadtests.bench.brokers import MOSQUITTO, NATS, PEERS, PLAIN_DESIGN, Broker, Peer
from loadtests.bench.lab import Lab
from loadtests.bench.targets import Shape, ThrowawaySite
from loadtests.bench.usage import costs_of
from loadtests.load import checker
from loadtests.load.generator import Generator, meters_of
from loadtests.load.series import Series
from vsmgw.errors import InputError
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.site import Site

_KILL_AFTER_S = 3
_PLAIN_DRAIN_S = 5
# For mosquitto_sub to find the restarted broker.
_RECONNECT_S = 2


def _connected_to(
    broker: Broker, lab: Lab, site: Site, shape: Shape
) -> AbstractAsyncContextManager[Generator]:
    return lab.connected(meters_of(site, lambda _: broker.address), shape.window)


async def _measure_acks(lab: Lab, peer: Peer, site: Site, shape: Shape) -> None:
    case = f"{shape}, {peer.title}"
    async with brokers.running(peer, site, lab.work) as broker:
        await broker.subscribe(keep=False)
        async with _connected_to(broker, lab, site, shape) as generator:
            before = broker.usage()
            load = await lab.load(case, generator, None, lab.duration_s)
            after = broker.usage()
    costs = costs_of(before, after, load.acknowledged)
    lab.record(case, {"acks": load.acks_per_s, **costs, "memory": after.hosts_mib}, reference=True)


async def _measure_plain_design(lab: Lab, site: Site, shape: Shape) -> None:
    """Its queue would take minutes to drain, so it is given the better of two rates.

    One is under load, and one afterwards, with the machine to itself. The rate of a whole run
    lies between them.
    """
    case = f"{shape}, {PLAIN_DESIGN.title}"
    async with brokers.running(PLAIN_DESIGN, site, lab.work) as broker:
        await broker.subscribe(keep=True)
        async with _connected_to(broker, lab, site, shape) as generator:
            before = broker.usage()
            began = time.monotonic()
            await lab.load(case, generator, None, lab.duration_s)
            load_ended = time.monotonic()
            stored_under_load = broker.progress()
            await asyncio.sleep(_PLAIN_DRAIN_S)
            stored = broker.progress()
            rate_under_load = stored_under_load / (load_ended - began)
            rate_afterwards = (stored - stored_under_load) / (time.monotonic() - load_ended)
            costs = costs_of(before, broker.usage(), max(stored, 1))
    lab.record(case, {"stored": max(rate_under_load, rate_afterwards), **costs}, reference=True)


async def _killed_under_load(generator: Generator, kill: Callable[[], Awaitable[None]]) -> Series:
    """Nothing is sent again afterwards, so what is missing then was acknowledged and lost."""
    stop = asyncio.Event()
    loading = asyncio.create_task(generator.run(None, stop))
    try:
        await asyncio.sleep(_KILL_AFTER_S)
        await kill()
    finally:
        stop.set()
    load = await loading
    return load.series


async def _measure_own_loss(lab: Lab, target: ThrowawaySite) -> None:
    fleet = target.fleet
    # This benchmark's --runtime offers no cluster.
    assert isinstance(fleet, LocalFleet)

    async def kill() -> None:
        for service_name in reversed(fleet.service_names):
            if instance := await fleet.running(service_name):
                await fleet.call(instance.send, signal.SIGKILL)
                await fleet.call(instance.stop)

    async with target.connected() as generator:
        series = await _killed_under_load(generator, kill)
        generator.close()
        await fleet.up(lambda _: None)
        await sites.forwarded(fleet)
        verdict = checker.check_site(fleet.site, series)
    lab.results.verdict += verdict
    lab.record("SIGKILL, vsmgw", {"lost": verdict.lost, "acknowledged": verdict.acknowledged})


async def _measure_loss(lab: Lab, peer: Peer, site: Site, shape: Shape) -> None:
    async with brokers.running(peer, site, lab.work) as broker:
        await broker.subscribe(keep=True)
        async with _connected_to(broker, lab, site, shape) as generator:
            series = await _killed_under_load(generator, lambda: asyncio.to_thread(broker.kill))
        await broker.restart()
        await asyncio.sleep(_RECONNECT_S)
        await broker.wait_until_quiet()
        verdict = checker.check(series, broker.received())
    values = {"lost": verdict.lost, "acknowledged": verdict.acknowledged}
    lab.record(f"SIGKILL, {peer.title}", values, reference=True)


def _installed_peers(lab: Lab) -> list[Peer]:
    """Also notes their versions in the results."""
    versions = {}
    for peer in PEERS:
        if version := peer.installed_version():
            versions[peer.key] = version
    if MOSQUITTO.key not in versions:
        raise InputError("peers needs Linux and Mosquitto: apt install mosquitto mosquitto-clients")
    lab.results.settings["peers"] = versions
    if NATS.key not in versions:
        lab.results.warn(NATS.title, "left out, since no nats-server 2.10 or newer is installed")
    return [peer for peer in PEERS if peer.key in versions]


async def run(lab: Lab, shapes: Sequence[Shape]) -> None:
    """Acks are compared in every shape. Storing and loss are compared in the first."""
    peers = _installed_peers(lab)
    # The plain design gets its acks from Mosquitto, so they are not measured twice.
    acking_peers = [peer for peer in peers if peer is not PLAIN_DESIGN]
    targets = {shape: ThrowawaySite(lab, shape) for shape in shapes}
    first_shape = shapes[0]
    first = targets[first_shape]
    stored_case = f"{first_shape}, vsmgw end to end"
    for _ in lab.rounds():
        for shape, target in targets.items():
            async with target.connected() as generator:
                await lab.measure_acks(f"{shape}, vsmgw", target.fleet, generator)
            for peer in acking_peers:
                await _measure_acks(lab, peer, target.fleet.site, shape)
        async with first.connected() as generator:
            await lab.measure_stored(stored_case, first.fleet, generator)
        await _measure_plain_design(lab, first.fleet.site, first_shape)
    await _measure_own_loss(lab, first)
    for peer in peers:
        await _measure_loss(lab, peer, first.fleet.site, first_shape)

    for shape in shapes:
        for peer in acking_peers:
            name = f"{shape} acks: vsmgw / {peer.title}"
            lab.results.add_ratio(name, "acks", f"{shape}, vsmgw", f"{shape}, {peer.title}")
    name = f"{first_shape} stored: vsmgw / {PLAIN_DESIGN.title}"
    lab.results.add_ratio(name, "stored", stored_case, f"{first_shape}, {PLAIN_DESIGN.title}")
