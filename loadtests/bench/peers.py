"""The same generator, TLS and payload against vsmgw and against brokers."""

import asyncio
import signal
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from loadtests import sites
from loadtests.bench import brokers
from loadtests.bench.baseline import OURS, Release
from loadtests.bench.brokers import MOSQUITTO, NATS, PEERS, PLAIN_DESIGN, Broker, Peer
from loadtests.bench.lab import Lab
from loadtests.bench.targets import Shape, ThrowawaySite
from loadtests.bench.usage import costs_of
from loadtests.load import checker
from loadtests.load.generator import in_formats, meters_of
from loadtests.load.series import Series
from loadtests.load.source import LoadSource
from vsmgw.errors import InputError
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.gateway.lmn.admission import BURST_S
from vsmgw.site import Site

_KILL_AFTER_S = 3
_PLAIN_DRAIN_S = 5
# For mosquitto_sub to find the restarted broker.
_RECONNECT_S = 2
_NEARLY_ALL = 0.95


def _connected_to(
    broker: Broker, lab: Lab, site: Site, shape: Shape
) -> AbstractAsyncContextManager[LoadSource]:
    meters = in_formats(meters_of(site, lambda _: broker.address), lab.formats)
    return lab.connected(meters, shape.window, at_once=brokers.HANDSHAKES_AT_ONCE)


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


async def _killed_under_load(generator: LoadSource, kill: Callable[[], Awaitable[None]]) -> Series:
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


@asynccontextmanager
async def _served_by(release: Release, target: ThrowawaySite) -> AsyncIterator[LoadSource]:
    if release.is_baseline:
        await release.create_files(target.fleet.site)
    async with target.connected() as generator:
        yield generator


async def _measure_own_acks(
    lab: Lab, release: Release, target: ThrowawaySite, shape: Shape
) -> None:
    case = f"{shape}, {release.title}"
    async with _served_by(release, target) as generator:
        load = await lab.measure_acks(case, target.fleet, generator, reference=release.is_baseline)
    limit = target.fleet.site.config.gateway.messages_per_s
    lab.results.settings["messages_per_s"] = limit
    allowance = limit * (BURST_S + lab.duration_s)
    if max(load.series.acknowledged) > _NEARLY_ALL * allowance:
        text = f"gateway.messages_per_s held a meter back, to {limit:,g} a second after its burst"
        lab.results.warn(f"{case}, limit", text)


def _stored_case(shape: Shape, release: Release) -> str:
    return f"{shape}, {release.title} end to end"


async def _measure_storing(
    lab: Lab, targets: Mapping[Release, ThrowawaySite], shape: Shape
) -> None:
    for release, target in targets.items():
        async with _served_by(release, target) as generator:
            await lab.measure_stored(
                _stored_case(shape, release), target.fleet, generator, reference=release.is_baseline
            )
    await _measure_plain_design(lab, targets[OURS].fleet.site, shape)


def _add_storing_ratios(lab: Lab, baselines: Sequence[Release], shape: Shape) -> None:
    others = {PLAIN_DESIGN.title: f"{shape}, {PLAIN_DESIGN.title}"}
    others |= {baseline.title: _stored_case(shape, baseline) for baseline in baselines}
    for title, case in others.items():
        name = f"{shape} stored: vsmgw / {title}"
        lab.results.add_ratio(name, "stored", _stored_case(shape, OURS), case)


async def run(
    lab: Lab, shapes: Sequence[Shape], releases: Sequence[Release], *, acks_only: bool
) -> None:
    """Acks are compared in every shape. Storing and loss are compared in the first."""
    peers = _installed_peers(lab)
    # The plain design gets its acks from Mosquitto, so they are not measured twice.
    acking_peers = [peer for peer in peers if peer is not PLAIN_DESIGN]
    baselines = [release for release in releases if release.is_baseline]
    targets = {
        shape: {release: ThrowawaySite(lab, shape, fleet_of=release.fleet) for release in releases}
        for shape in shapes
    }
    first_shape = shapes[0]
    for _ in lab.rounds():
        for shape in shapes:
            for release, target in targets[shape].items():
                await _measure_own_acks(lab, release, target, shape)
            for peer in acking_peers:
                await _measure_acks(lab, peer, targets[shape][OURS].fleet.site, shape)
        if not acks_only:
            await _measure_storing(lab, targets[first_shape], first_shape)

    titles = [peer.title for peer in acking_peers] + [baseline.title for baseline in baselines]
    for shape in shapes:
        for title in titles:
            name = f"{shape} acks: vsmgw / {title}"
            lab.results.add_ratio(name, "acks", f"{shape}, vsmgw", f"{shape}, {title}")
    if acks_only:
        return
    _add_storing_ratios(lab, baselines, first_shape)
    first = targets[first_shape][OURS]
    await _measure_own_loss(lab, first)
    for peer in peers:
        await _measure_loss(lab, peer, first.fleet.site, first_shape)
