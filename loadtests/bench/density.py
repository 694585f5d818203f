"""A town in one host: each gateway with its own connected meter, and the storm when all return.

During a storm, one more meter stays connected and keeps sending. This bystander shows what the
storm costs the meters that are not part of it.
"""

import asyncio
import json
import sys
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing, suppress

from loadtests.bench import brokers
from loadtests.bench.lab import Lab
from loadtests.bench.usage import Usage, cpu_us_each, usage_of
from loadtests.load.client import Meter
from loadtests.load.generator import Generator
from loadtests.load.result import cpu_warning
from vsmgw.errors import VsmgwError
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.fleet.services import Fleet
from vsmgw.site import Site
from vsmgw.site.layout import Address
from vsmgw.site.provisioning import provision

_OUR_STORM = "storm, vsmgw"
_THEIR_STORM = "storm, Mosquitto"
_STORM_TIMEOUT_S = 600
_SETTLE_S = 2


@asynccontextmanager
async def _bystander(site: Site, meter: str, address: Address) -> AsyncIterator[dict[str, float]]:
    """Gives a dict that holds the meter's ack latencies once the block has ended."""
    arguments = [str(site.root), meter, address.host, str(address.port)]
    # In a session of its own, so that Ctrl-C is ours to handle.
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "loadtests.bench.bystander", *arguments),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        start_new_session=True,
    )
    assert process.stdin is not None and process.stdout is not None
    latencies_ms: dict[str, float] = {}
    try:
        if not await process.stdout.readline():
            raise VsmgwError("the meter that watches the storm could not connect")
        yield latencies_ms
        process.stdin.close()
        if summary := json.loads(await process.stdout.read()):
            latencies_ms.update(ack_p50=summary["p50"], ack_p99=summary["p99"])
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def _storm(lab: Lab, case: str, generator: Generator) -> float:
    """Connects all meters at once, and returns how many seconds that took."""
    began = time.monotonic()
    cpu_before_s = time.process_time()
    await generator.connect(_STORM_TIMEOUT_S)
    took_s = time.monotonic() - began
    lab.results.warn(case, cpu_warning((time.process_time() - cpu_before_s) / took_s))
    return took_s


def _storm_values(took_s: float, before: Usage, after: Usage, meters: int) -> dict[str, float]:
    cpu_us = cpu_us_each(before, after, meters)
    return {"reconnect": took_s, "cpu": cpu_us, "memory": after.hosts_mib}


async def _mosquitto_storm(lab: Lab, site: Site, meters: Sequence[Meter], bystander: str) -> None:
    async with brokers.running(brokers.MOSQUITTO, site, lab.work) as broker:
        redirected = [meter._replace(address=broker.address) for meter in meters]
        with closing(Generator(redirected, lab.results.seed)) as generator:
            async with _bystander(site, bystander, broker.address) as latencies_ms:
                before = broker.usage()
                took_s = await _storm(lab, _THEIR_STORM, generator)
                after = broker.usage()
    values = _storm_values(took_s, before, after, len(meters))
    lab.record(_THEIR_STORM, values | latencies_ms, reference=True)


async def _own_storm(lab: Lab, fleet: Fleet, generator: Generator, bystander: str) -> None:
    address = generator.clients[0].meter.address
    async with _bystander(fleet.site, bystander, address) as latencies_ms:
        before = await usage_of(fleet)
        took_s = await _storm(lab, _OUR_STORM, generator)
        after = await usage_of(fleet)
    values = _storm_values(took_s, before, after, len(generator.clients))
    lab.record(_OUR_STORM, values | latencies_ms)


async def run(lab: Lab, gateways: int, interval_s: float) -> None:
    fleet = open_fleet(lab.make_site(gateways))
    case = f"{gateways:,} gateways"
    town = list(fleet.registry.meters)
    with provision(fleet.site) as provisioner:
        bystander = provisioner.add_meter(next(iter(fleet.registry.gateways)))
    mosquitto_version = brokers.MOSQUITTO.installed_version()
    if mosquitto_version:
        lab.results.settings["peers"] = {brokers.MOSQUITTO.key: mosquitto_version}
    else:
        lab.results.warn(_THEIR_STORM, "left out, since Mosquitto is not installed")
    async with lab.running(fleet):
        meters = lab.meters(fleet, town)
        with closing(Generator(meters, lab.results.seed)) as generator:
            await generator.connect(_STORM_TIMEOUT_S)
            for _ in lab.rounds():
                values = await lab.latency_at(case, fleet, generator, gateways / interval_s)
                lab.record(case, values)
                generator.disconnect()
                await asyncio.sleep(_SETTLE_S)
                if mosquitto_version:
                    await _mosquitto_storm(lab, fleet.site, meters, bystander)
                await _own_storm(lab, fleet, generator, bystander)
                await asyncio.sleep(_SETTLE_S)
    lab.results.add_ratio("reconnect: vsmgw / Mosquitto", "reconnect", _OUR_STORM, _THEIR_STORM)
