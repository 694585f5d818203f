"""A town in one host: each gateway with its own connected meter, and the storm when all return."""

import asyncio
import json
import sys
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress

from loadtests.bench import brokers
from loadtests.bench.lab import Lab, usage
from loadtests.load.client import Meter
from loadtests.load.generator import Generator
from vsmgw.errors import VsmgwError
from vsmgw.site import Site
from vsmgw.site.layout import Address
from vsmgw.site.provisioning import provision

_OURS, _THEIRS = "storm, vsmgw", "storm, Mosquitto"
_STORM_TIMEOUT_S = 600
_SETTLE_S = 2


@asynccontextmanager
async def _bystander(site: Site, meter: str, address: Address) -> AsyncIterator[dict[str, float]]:
    """Fills the dict at the end."""
    arguments = ("-m", "loadtests.bench.bystander", str(site.root), meter, *map(str, address))
    pipe, latencies = asyncio.subprocess.PIPE, dict[str, float]()
    # In a session of its own, so that Ctrl-C is ours to handle.
    process = await asyncio.create_subprocess_exec(
        sys.executable, *arguments, stdin=pipe, stdout=pipe, start_new_session=True
    )
    try:
        if not (process.stdout and await process.stdout.readline()):
            raise VsmgwError("the meter that watches the storm could not connect")
        yield latencies
        assert process.stdin is not None
        process.stdin.close()
        found = json.loads(await process.stdout.read())
        latencies |= {f"ack_{name}": found[name] for name in ("p50", "p99") if found}
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def _storm(lab: Lab, case: str, generator: Generator) -> float:
    began, cpu_s = time.monotonic(), time.process_time()
    await generator.connect(_STORM_TIMEOUT_S)
    seconds = time.monotonic() - began
    if (share := (time.process_time() - cpu_s) / seconds) > 0.9:
        lab.results.warn(
            case, f"the generator used {share:.0%} of a core, and may be the bottleneck"
        )
    return seconds


async def _mosquitto_storm(lab: Lab, site: Site, meters: Sequence[Meter], watcher: str) -> None:
    async with brokers.running("mosquitto", site, lab.work) as broker:
        aimed = [meter._replace(address=broker.address) for meter in meters]
        with closing(Generator(aimed, lab.results.seed)) as generator:
            async with _bystander(site, watcher, broker.address) as latencies:
                before = broker.usage()
                seconds = await _storm(lab, _THEIRS, generator)
                after = broker.usage()
    cpu, memory = (after.cpu_s - before.cpu_s) * 1e6 / len(meters), after.hosts_bytes / 2**20
    lab.record(_THEIRS, reference=True, reconnect=seconds, cpu=cpu, memory=memory, **latencies)


async def run(lab: Lab, gateways: int, interval_s: float) -> None:
    fleet, case = lab.fleet(gateways), f"{gateways:,} gateways"
    names = list(fleet.registry.meters)
    with provision(fleet.site) as provisioner:
        watcher = provisioner.add_meter(next(iter(fleet.registry.gateways)))
    if mosquitto := brokers.version_of("mosquitto"):
        lab.results.settings["peers"] = {"mosquitto": mosquitto}
    else:
        lab.results.warn(_THEIRS, "left out, since Mosquitto is not installed")
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(lab.running(fleet))
        meters = lab.meters(fleet, names)
        generator = stack.enter_context(closing(Generator(meters, lab.results.seed)))
        await generator.connect(_STORM_TIMEOUT_S)
        for _ in lab.rounds():
            found = await lab.paced(case, fleet, generator, gateways / interval_s, lab.duration_s)
            lab.record(case, reference=False, **found)
            generator.disconnect()
            await asyncio.sleep(_SETTLE_S)
            if mosquitto:
                await _mosquitto_storm(lab, fleet.site, meters, watcher)
            async with _bystander(fleet.site, watcher, meters[0].address) as latencies:
                before = await usage(fleet)
                seconds = await _storm(lab, _OURS, generator)
                after = await usage(fleet)
            cpu, memory = (after.cpu_s - before.cpu_s) * 1e6 / gateways, after.hosts_bytes / 2**20
            lab.record(
                _OURS, reference=False, reconnect=seconds, cpu=cpu, memory=memory, **latencies
            )
            await asyncio.sleep(_SETTLE_S)
        generator.close()
    lab.results.add_ratio("reconnect: vsmgw / Mosquitto", "reconnect", _OURS, _THEIRS)
