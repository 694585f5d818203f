"""How long a control command takes to reach its device, and the confirmation to come back.

The controller is the client that `vsmgw control` uses. It files a command for each device at
once, waits for the results, pauses, and begins again. Meters send meanwhile. All times are read
from this machine's clock: by the controller, by the devices, and by the concentrator.
"""

import asyncio
import itertools
import random
import statistics
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

from loadtests import sites
from loadtests.bench import han_client, latencies
from loadtests.bench.devices import Device
from loadtests.bench.lab import Lab
from vsmgw.clients.admin import AdminClient, Json
from vsmgw.errors import VsmgwError
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.fleet.services import Fleet
from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.metering.times import now_us, parse_time
from vsmgw.protocol.commands import Control
from vsmgw.site import CONCENTRATOR
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import Settings

LEGS = ("filing", "delivery", "confirmation", "report", "notice")
_CONTROLLER = "grid-operator"
# Beyond the wait for a poll. A lost wake-up packet must not pass for a slow one.
_PATIENCE_S = 20
# Keeps the controller well below the requests a second that one party may make.
_LONGEST_PAUSE_S = 0.2
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_WINDOW = 100


class _ControllerWithoutWakeUp(AdminClient):
    """As behind a firewall that drops the wake-up packet."""

    def wake(self, gateways: Iterable[str]) -> None:
        pass


class _Case(NamedTuple):
    name: str
    settings: Settings
    controller: type[AdminClient]
    longest_pause_s: float


class Timing(NamedTuple):
    """When one command was issued, and when each of its legs ended."""

    issued_us: int
    filed_us: int
    received_us: int
    confirmed_us: int
    reported_us: int
    noticed_us: int

    @property
    def to_confirmation_ms(self) -> float:
        return (self.confirmed_us - self.issued_us) / 1000

    def legs_ms(self) -> list[float]:
        # Two parties may see their moments in the other order. The later leg then took no time.
        in_order_us = itertools.accumulate(self, max)
        return [(end - start) / 1000 for start, end in itertools.pairwise(in_order_us)]


def _device_of(gateway: str) -> str:
    return f"wallbox-{gateway}"


def _make_fleet(lab: Lab, settings: Settings, gateways: int, devices: int) -> Fleet:
    site = lab.make_site(gateways, settings=settings)
    with provision(site) as provisioner:
        controlled = list(provisioner.registry.gateways)[:devices]
        for gateway in controlled:
            provisioner.add_party("device", _device_of(gateway), [gateway])
        provisioner.add_party("controller", _CONTROLLER, list(map(_device_of, controlled)))
    return open_fleet(site)


@asynccontextmanager
async def _listening_devices(fleet: Fleet) -> AsyncIterator[dict[str, Device]]:
    """By gateway."""
    site = fleet.site
    parties = fleet.registry.parties
    devices = {}
    async with AsyncExitStack() as stack:
        for name in parties[_CONTROLLER].scope:
            (gateway,) = parties[name].scope
            address = sites.han_address(fleet, gateway)
            connection = han_client.connect(address, site.ca_cert, *site.client("device", name))
            devices[gateway] = Device(await stack.enter_async_context(connection))
            await devices[gateway].ask()
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(device.run()) for device in devices.values()]
            yield devices
            for task in tasks:
                task.cancel()


class _Exchange(NamedTuple):
    """One batch of commands, as the controller saw it."""

    issued_us: int
    filed_us: int
    noticed_us: int
    results: list[Json]


def _issue_and_wait(
    controller: AdminClient, gateways: Iterable[str], limit_w: int, patience_s: float
) -> _Exchange:
    issued_us = now_us()
    until_us = issued_us + DAY_US
    actions = {each: Control(_device_of(each), "limit", until_us, limit_w) for each in gateways}
    filed = controller.issue(actions, until_us)
    filed_us = now_us()
    results = controller.await_results(filed, patience_s)
    return _Exchange(issued_us, filed_us, now_us(), results)


async def _timing(exchange: _Exchange, result: Json, device: Device, limit_w: int) -> Timing:
    """Raises unless the command is done, and its device really got what was issued."""
    name = f"the command for {result['gateway']}"
    if result["state"] != "done":
        raise VsmgwError(f"{name} is {result['state']}, and not done")
    try:
        async with asyncio.timeout(_PATIENCE_S):
            obeyed = await device.take(result["id"])
    except TimeoutError:
        raise VsmgwError(f"{name} is done, but its device never confirmed it") from None
    if obeyed.setting != "limit" or obeyed.limit_w != limit_w:
        raise VsmgwError(
            f"{name} was limit {limit_w} W, but its device got {obeyed.setting} {obeyed.limit_w}"
        )
    return Timing(
        exchange.issued_us,
        exchange.filed_us,
        obeyed.received_us,
        obeyed.confirmed_us,
        parse_time(result["updated"]),
        exchange.noticed_us,
    )


def _pauses_s(longest_s: float, source: random.Random) -> Iterator[float]:
    """Evenly spread however few are taken, so that commands fall at every point between polls."""
    share = source.random()
    while True:
        yield share * longest_s
        share = (share + _GOLDEN_RATIO) % 1


async def _control(
    lab: Lab, case: _Case, fleet: Fleet, devices: Mapping[str, Device], source: random.Random
) -> list[Timing]:
    node = fleet.address(CONCENTRATOR).host
    controller = case.controller(fleet.site, "controller", _CONTROLLER, node)
    patience_s = case.longest_pause_s + _PATIENCE_S
    pauses_s = _pauses_s(case.longest_pause_s, source)
    timings: list[Timing] = []
    end = time.monotonic() + lab.duration_s
    while not timings or time.monotonic() < end:
        await asyncio.sleep(next(pauses_s))
        limit_w = source.randrange(1400, 11_000)
        exchange = await fleet.call(_issue_and_wait, controller, devices, limit_w, patience_s)
        for result in exchange.results:
            timings.append(await _timing(exchange, result, devices[result["gateway"]], limit_w))
    return timings


async def _measure(lab: Lab, case: _Case, fleet: Fleet, source: random.Random) -> list[Timing]:
    async with lab.running(fleet):
        meters = lab.meters(fleet)
        async with (
            lab.connected(meters, _WINDOW) as generator,
            _listening_devices(fleet) as devices,
            asyncio.TaskGroup() as group,
        ):
            sending = group.create_task(lab.load(case.name, generator, len(meters), lab.duration_s))
            timings = await _control(lab, case, fleet, devices, source)
        load = sending.result()
        await lab.check(fleet, load.series)
    lab.require_acks(case.name, load)
    return timings


def _record(lab: Lab, case: str, timings: Sequence[Timing]) -> None:
    totals_ms = [each.to_confirmation_ms for each in timings]
    values = {
        "confirmed_p50": statistics.median(totals_ms),
        "confirmed_max": max(totals_ms),
    }
    by_leg_ms = zip(*(each.legs_ms() for each in timings), strict=True)
    values.update(zip(LEGS, map(statistics.median, by_leg_ms), strict=True))
    values["commands"] = len(timings)
    lab.record(case, values)
    ended_s = [(each.confirmed_us - timings[0].issued_us) / SECOND_US for each in timings]
    lab.results.add_latency(case, "to the confirmation", latencies.of_samples(ended_s, totals_ms))


async def run(lab: Lab, gateways: int, devices: int, poll_s: float) -> None:
    cases = [
        _Case("with wake-up", {}, AdminClient, _LONGEST_PAUSE_S),
        _Case(
            f"without wake-up, polling every {poll_s:g} s",
            {"gateway": {"admin_poll_s": poll_s}},
            _ControllerWithoutWakeUp,
            poll_s,
        ),
    ]
    fleets = [_make_fleet(lab, case.settings, gateways, devices) for case in cases]
    source = random.Random(lab.results.seed)
    for _ in lab.rounds():
        for case, fleet in zip(cases, fleets, strict=True):
            _record(lab, case.name, await _measure(lab, case, fleet, source))
