"""The failure log tells the true up-time and outages, whatever is done to the system's clock."""

import os
import signal
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from loadtests.faults.instrumentation import find_libfaketime
from tests.rig import eventually
from tests.support import need
from vsmgw import failurelog
from vsmgw.analysis import load
from vsmgw.failurelog import Exposure
from vsmgw.fleet import log_clock
from vsmgw.fleet.local.outages import Log, OutageTracker

DAY_S = 86_400


class Machine:
    """Two clocks, and the supervisors that write one log by them."""

    def __init__(self, path):
        self.path = path
        self.wall = datetime(2026, 1, 14, tzinfo=UTC)
        self.monotonic_s = 0

    def supervise(self, open_failure=None):
        return OutageTracker(Log(self.path, "site"), "h1", lambda _: None, open_failure)

    def step(self, seconds):
        self.wall += timedelta(seconds=seconds)

    def wait(self, seconds):
        self.step(seconds)
        self.monotonic_s += seconds

    def serve(self, tracker, seconds):
        tracker.up(tracker.now())
        for _ in range(seconds):
            self.wait(1)
            tracker.up(tracker.now())


@pytest.fixture
def machine(tmp_path, monkeypatch):
    machine = Machine(tmp_path / "failures.jsonl")
    monkeypatch.setattr(log_clock, "datetime", SimpleNamespace(now=lambda _: machine.wall))
    monkeypatch.setattr(log_clock, "time", SimpleNamespace(monotonic=lambda: machine.monotonic_s))
    return machine


STEPS_S = [30 * DAY_S, -30 * DAY_S, 20, -20]


@pytest.mark.parametrize("step_s", STEPS_S)
def test_a_step_changes_neither_up_time_nor_an_outage(machine, step_s):
    tracker = machine.supervise()
    machine.serve(tracker, 40)
    machine.step(step_s)
    machine.serve(tracker, 10)
    tracker.down("unavailable", tracker.now(), 1, "gone")
    machine.step(step_s)
    machine.wait(3)
    # A new supervisor finds the outage open.
    tracker.acted("restart", tracker.acting(), "gone")
    tracker = machine.supervise(tracker.failure)
    machine.wait(4)
    machine.serve(tracker, 50)
    tracker.pause()

    data = load(machine.path)
    assert (data.end, list(data.times), list(data.repairs)) == (100, [50], [7])
    assert failurelog.read(machine.path)[-1].end == machine.wall


@pytest.mark.parametrize("step_s", STEPS_S)
def test_a_step_between_two_supervisors_loses_no_up_time(machine, step_s):
    for _ in range(2):
        tracker = machine.supervise()
        machine.serve(tracker, 50)
        tracker.pause()
        assert failurelog.read(machine.path)[-1].end == machine.wall
        machine.step(step_s)
    assert load(machine.path).end == 100


@pytest.mark.slow
def test_a_real_supervisor_logs_the_true_up_time_across_steps(make_site, tmp_path):
    library = find_libfaketime()
    need(library, "libfaketime is not installed")
    offset_file = tmp_path / "offset"

    def step_to(days):
        draft = tmp_path / "draft"
        draft.write_text(f"{days:+}d")
        draft.replace(offset_file)

    def logged_today(days):
        day = datetime.now(UTC) + timedelta(days=days)
        return any(abs(each.end - day) < timedelta(hours=1) for each in site.records(Exposure))

    step_to(0)
    faked = {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(offset_file),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    site = make_site().up("--no-supervisor")
    began = time.monotonic()
    command = [sys.executable, "-m", "vsmgw", "supervise", site.root]
    supervisor = subprocess.Popen(command, env=os.environ | faked)
    try:
        site.monitored()
        step_to(30)
        eventually(lambda: logged_today(30))
        step_to(0)
        time.sleep(1)
    finally:
        supervisor.send_signal(signal.SIGTERM)
        supervisor.wait(30)
    ran_s = time.monotonic() - began

    # The first two records of up-time take 2 s and 4 s.
    assert 6 < load(site.site.failure_log, component="gateway").end < ran_s
    assert not site.failures() and not site.actions()
