"""`vsmgw emulate` against a real gateway and concentrator."""

import json
import signal
import subprocess
from zoneinfo import ZoneInfo

import pytest

from meter_emulator.encoders import encode_sml
from meter_emulator.meter import BUFFER
from meter_emulator.model import Household
from tests.rig import eventually
from tests.support import VSMGW, vsmgw
from vsmgw.metering.reading import Reading, to_json
from vsmgw.metering.times import parse_time

# Never runs out of readings that are due, so that some are always on their way.
FLAT_OUT = ("--speed", "max")


class Run:
    """An emulator in the background."""

    def __init__(self, site, record, options):
        self.record = record
        command = [*VSMGW, "emulate", site, "--json", "--record", record, *options]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )

    def recorded(self):
        # The last line may be half written.
        lines = self.record.read_text().split("\n")[:-1] if self.record.exists() else []
        return [json.loads(line) for line in lines]

    def wait_for_more(self, *meters):
        known = len(self.recorded())
        eventually(lambda: set(meters) <= {line["meter"] for line in self.recorded()[known:]})

    def finish(self, code=0):
        output, self.stderr = self.process.communicate(timeout=60)
        assert self.process.returncode == code, self.stderr
        assert "Traceback" not in self.stderr
        return json.loads(output)


@pytest.fixture
def emulate(tmp_path):
    runs = []

    def emulate(rig, *options):
        runs.append(Run(rig.root, tmp_path / f"record{len(runs)}.jsonl", options))
        return runs[-1]

    yield emulate
    for run in runs:
        run.process.kill()
        run.process.wait()


def in_order(lines):
    return sorted(lines, key=lambda line: (line["meter"], parse_time(line["time"])))


def test_the_record_is_what_the_concentrator_exports(make_rig, emulate):
    rig = make_rig(gateways=3).start("concentrator", "gateway")
    # The night in which the clocks go back, and local times come twice.
    options = ["--start", "2025-10-25T23:00:00Z", "--duration", "4h", "--interval", "10m"]
    run = emulate(rig, *options, "--format", "mixed", *FLAT_OUT)
    summary = run.finish()

    # Six readings an hour, and two quarter-hours between them.
    assert summary["sent"] == summary["acknowledged"] == len(run.recorded()) == 3 * 4 * 8
    exported = in_order(rig.delivered())
    assert exported == in_order(run.recorded())
    household = Household(1, "m-00001", ZoneInfo("Europe/Berlin"))
    first = to_json(household.reading(parse_time(options[1])))
    assert exported[0] == {"gateway": "gw-00001", "meter": "m-00001", **first}


def test_nothing_is_lost_across_a_crash_of_the_gateway(running, emulate):
    run = emulate(running, "--format", "mixed", *FLAT_OUT)
    run.wait_for_more("m-00001", "m-00002")
    running.stop("gateway", signal.SIGKILL)
    running.start("gateway")
    # More than the acknowledgements that may have been on their way.
    for meter in ("m-00001", "m-00002"):
        enough = BUFFER + sum(line["meter"] == meter for line in run.recorded())
        eventually(lambda m=meter, n=enough: sum(x["meter"] == m for x in run.recorded()) > n)
    run.process.send_signal(signal.SIGINT)
    summary = run.finish()

    assert summary["interrupted"]
    assert summary["reconnects"] == 2
    assert summary["resent"] > 0
    assert run.stderr.count("connection was lost") == run.stderr.count("is back") == 1
    assert summary["sent"] == summary["acknowledged"] == len(run.recorded())
    assert in_order(running.delivered()) == in_order(run.recorded())


def test_a_capture_is_replayed_by_the_chosen_meter(running, emulate, tmp_path):
    household = Household(7, "real")
    start_us = parse_time("2025-06-01T12:00:00Z")
    # Like most SML meters, this one has no clock.
    frames = [
        encode_sml(Reading(None, household.reading(start_us + n * 10**8).values), sequence=n)
        for n in range(5)
    ]
    (capture := tmp_path / "capture.bin").write_bytes(frames[0][30:] + b"".join(frames))
    run = emulate(running, "--replay", capture, "--meter", "m-00002", "--count", "4", *FLAT_OUT)
    assert run.finish()["acknowledged"] == 4
    assert [{**line, "time": None} for line in in_order(running.delivered())] == run.recorded()


def test_a_frozen_gateway_is_given_up(make_rig, emulate):
    rig = make_rig(gateways=1).start("gateway")
    run = emulate(rig, "--give-up", "2s", *FLAT_OUT)
    run.wait_for_more("m-00001")
    rig.processes["gateway"].send_signal(signal.SIGSTOP)
    summary = run.finish(code=1)
    assert "it acknowledges nothing" in summary["error"]
    assert summary["unacknowledged"] == BUFFER
    assert summary["acknowledged"] == len(run.recorded())


def test_a_revoked_meter_stops_and_its_neighbour_goes_on(make_rig, emulate):
    rig = make_rig().start("gateway")
    run = emulate(rig, "--interval", "50ms")
    run.wait_for_more("m-00001", "m-00002")
    vsmgw("meter", "revoke", rig.root, "m-00001")
    assert any("m-00001 stops" in line for line in run.process.stderr)
    run.wait_for_more("m-00002")
    run.process.terminate()
    assert "m-00001 has been revoked" in run.finish(code=1)["error"]


def test_the_gateway_of_another_site_is_not_trusted(make_rig, emulate):
    rig = make_rig().start("gateway")
    stranger = make_rig(network={"base_port": rig.info["lmn"]["port"]})
    summary = emulate(stranger, "--give-up", "2s").finish(code=1)
    assert "does not verify against this site's CA" in summary["error"]
    assert summary["sent"] == 0
