"""What a host leaves in a real journal lets the next one go on: after a restart, or a failover."""

import pytest

from tests.formats.telegrams import untimed_sml
from tests.gateway.helpers import reading
from tests.gateway.lmn.host import METER
from tests.mqtt.client import puback
from tests.storage.conftest import journals, new_journals  # noqa: F401
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.gateway.metrics import Stats
from vsmgw.metering import body
from vsmgw.metering.times import MAX_US
from vsmgw.mqtt.session import RECEIVE_MAXIMUM, Publish
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.setup import create_site
from vsmgw.storage.journal import Commit


class ClockBehind(Clock):
    """The clock of a machine that is some seconds behind."""

    def __init__(self, seconds):
        self._behind_us = seconds * 10**6

    def now_us(self):
        return super().now_us() - self._behind_us


class Host:
    """An intake on a journal. The test decides which of its commits reach the disk."""

    def __init__(self, journal, meters, intake):
        self.journal = journal
        self._sender = meters.sender(METER)
        self._intake = intake

    def take(self, topic, payloads):
        commit = Commit()
        for number, payload in enumerate(payloads, 1):
            message = Publish(f"meters/{METER}/{topic}".encode(), payload, puback(number))
            assert self._intake.take(self._sender, message, commit) is None
        return commit

    async def store(self, topic, payloads):
        await self.journal.append(self.take(topic, payloads))

    async def history(self):
        """The energy and status of each reading, in the order of time."""
        entries = await self.journal.history("gw-00001", (0, ""), MAX_US, 10_000)
        readings = [body.unpack(time_us, data) for _, _, time_us, data in entries]
        return [(int(each.values["1-0:1.8.0"].value), each.status) for each in readings]


@pytest.fixture
async def next_host(tmp_path, journals):  # noqa: F811
    """Ends the host before it without a last commit, and takes its meter over."""
    view = SiteView(create_site(tmp_path / "site", 1, 1), "h1")
    opened = []

    async def start(behind_s=0):
        if opened:
            await opened.pop().close()
        journal = await journals.open()
        opened.append(journal)
        clock = ClockBehind(behind_s)
        meters = MeterStates(view, await journal.meter_states(), clock)
        host = Host(journal, meters, Intake(view, meters, {}, Stats(), clock))
        if journal.coordinator:
            meters.adopt(await journal.coordinator.claim({METER: "gw-00001"}))
        return host

    yield start
    await opened.pop().close()


def all_ok(energies):
    return [(energy, "ok") for energy in energies]


async def test_a_commit_that_waits_knows_nothing_of_the_readings_behind_it(next_host):
    frames = [untimed_sml(energy) for energy in range(1000, 1110)]
    host = await next_host()
    waiting = host.take("sml", frames[:8])
    host.take("sml", frames[8:])
    await host.journal.append(waiting)

    host = await next_host()
    await host.store("sml", frames)
    assert await host.history() == all_ok(range(1000, 1110))


async def test_stamps_rise_on_a_host_whose_clock_is_behind(next_host):
    host = await next_host()
    await host.store("sml", [untimed_sml(1)])
    host = await next_host(behind_s=8)
    await host.store("sml", [untimed_sml(2)])
    assert await host.history() == all_ok([1, 2])


async def test_a_shared_time_goes_on(next_host):
    sent = [reading(0, energy) for energy in range(1, 6)]
    host = await next_host()
    await host.store("readings", sent[:3])
    host = await next_host()
    await host.store("readings", sent[1:])
    assert await host.history() == all_ok(range(1, 6))


@pytest.mark.slow
async def test_all_frames_in_flight_are_recognised(next_host):
    frames = [untimed_sml(energy) for energy in range(1, RECEIVE_MAXIMUM + 1)]
    host = await next_host()
    await host.store("sml", frames)
    host = await next_host()
    assert host.take("sml", frames).entries == []
