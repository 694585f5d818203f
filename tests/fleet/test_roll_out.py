"""Which image each service gets during a roll-out. test_containers.py does it with real images."""

import asyncio
import signal
from contextlib import asynccontextmanager

import pytest

from tests.rig import eventually
from vsmgw.errors import VsmgwError
from vsmgw.fleet import deployment, no_progress
from vsmgw.fleet.local.control import Request
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.local.outages import Log
from vsmgw.fleet.local.processes import ProcessRuntime
from vsmgw.fleet.local.runtime import no_additions
from vsmgw.fleet.local.supervisor import Supervisor
from vsmgw.service import lifecycle


class RecordingRuntime(ProcessRuntime):
    """Runs processes, and notes which image each would have. h1 fails on the image "bad"."""

    image = "old"

    def __init__(self, site, before_failing=lambda: None):
        super().__init__(site, no_additions)
        self.starts = []
        self._before_failing = before_failing

    def start(self, identity, *, fresh=False, image=None):
        self.starts.append((identity, image or self.image))
        if self.starts[-1] == ("h1", "bad"):
            self._before_failing()
            raise VsmgwError("it does not start")
        return super().start(identity, fresh=fresh)


@asynccontextmanager
async def supervised(site, runtime):
    fleet = LocalFleet(site, runtime)
    supervisor = Supervisor(fleet, Log(site.failure_log, fleet.registry.site))
    running = asyncio.create_task(supervisor.run())
    try:
        yield supervisor
    finally:
        await lifecycle.cancel([running])
        await fleet.settle()


async def test_a_roll_out_is_kept_and_a_failed_one_goes_back_to_it(make_site):
    site = (await asyncio.to_thread(make_site().up, "--no-supervisor")).site
    runtime = RecordingRuntime(site)
    both = ["concentrator", "h1"]
    async with supervised(site, runtime) as supervisor:
        await supervisor.roll_out(Request(both, "cold", "new"), no_progress)
        with pytest.raises(VsmgwError, match="rolled back to new"):
            await supervisor.roll_out(Request(both, "cold", "bad"), no_progress)
    assert runtime.starts == [
        ("concentrator", "new"),
        ("h1", "new"),
        ("concentrator", "bad"),
        ("h1", "bad"),
        ("h1", "new"),
        ("concentrator", "new"),
    ]
    assert deployment.read(site).image == "new"


async def test_a_service_that_crashes_before_its_turn_keeps_its_image(make_site):
    site = (await asyncio.to_thread(make_site().up, "--no-supervisor")).site

    def crash_concentrator():
        runtime.find("concentrator").send(signal.SIGKILL)
        eventually(lambda: "concentrator" in dict(runtime.starts))

    runtime = RecordingRuntime(site, crash_concentrator)
    async with supervised(site, runtime) as supervisor:
        with pytest.raises(VsmgwError, match="rolled back to old"):
            await supervisor.roll_out(Request(["h1", "concentrator"], "cold", "bad"), no_progress)
    assert runtime.starts == [("h1", "bad"), ("concentrator", "old"), ("h1", "old")]
