"""Raw SML and P1, from the wire to the export."""

import json
import signal
import subprocess
from decimal import Decimal

import pytest

from meter_emulator.encoders.p1 import telegram
from tests.formats.samples import SAMPLES
from tests.formats.telegrams import in_pieces, untimed_sml, without_prefix
from tests.gateway.helpers import first_meter, new_meter, quarantine, send, stored, values
from tests.support import need_program, real_data
from vsmgw.metering.times import now_us, parse_time


def exported(rig, paths, kind):
    """Each capture goes through mosquitto_pub, as a meter of its own."""
    meters = {}
    lmn = rig.info["lmn"]
    for path in paths:
        meter = meters[path.name] = new_meter(rig, "gw-00001")
        command = [need_program("mosquitto_pub"), "-h", lmn["host"], "-p", str(lmn["port"])]
        command += ["--cafile", rig.info["ca"], "--cert", meter["cert"], "--key", meter["key"]]
        command += ["-q", "1", "-t", f"meters/{meter['id']}/{kind}", "-f", path]
        subprocess.run(command, check=True, timeout=30)
    lines = rig.delivered()
    return {name: [r for r in lines if r["meter"] == meter["id"]] for name, meter in meters.items()}


@pytest.mark.parametrize("kind", ["sml", "p1"])
def test_our_own_samples(shared, tmp_path, kind):
    samples = {name: each for name, each in SAMPLES.items() if each.topic == kind}
    for name, sample in samples.items():
        (tmp_path / name).write_bytes(sample.data)
    found = exported(shared, [tmp_path / name for name in samples], kind)
    for name, sample in samples.items():
        sample.check(found[name], stamped=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sml", "p1"])
def test_real_captures(shared, kind):
    folder = real_data(kind)
    cases = json.loads((folder / "expected.json").read_text())
    found = exported(shared, [folder / name for name in cases], kind)
    assert len(cases) >= 10
    for name, case in cases.items():
        assert len(found[name]) == case["frames"], name
        for code, item in case["values"].items():
            first = found[name][0]["values"][code]
            assert (Decimal(first["value"]), first["unit"]) == without_prefix(item), (name, code)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sml-kermit-bare-time.bin", [["1234567.8", "-46"]]),
        ("p1-gas-without-date.txt", [["512250"]]),
        ("p1-autumn-repeated-hour.txt", [["700000"], ["700400"]]),
    ],
)
def test_telegrams_that_broke_other_readers(shared, name, expected):
    lines = exported(shared, [real_data("reported") / name], name.partition("-")[0])[name]
    assert [[item["value"] for item in line["values"].values()] for line in lines] == expected


def test_untimed_frames_get_rising_times_of_arrival(shared):
    meter = new_meter(shared)
    before = now_us()
    send(shared, meter, [b"".join(map(untimed_sml, range(50)))], "sml")
    lines = stored(shared, meter)
    assert values(lines) == list(range(50))
    assert all(before <= parse_time(line["time"]) <= now_us() for line in lines)


def test_local_times_are_in_the_meters_zone(shared):
    data = telegram(["0-0:1.0.0(250114081500W)", "1-0:1.8.0(000001.000*kWh)"])
    for zone, time in {None: "07:15", "Europe/Helsinki": "06:15"}.items():
        meter = new_meter(shared, timezone=zone)
        send(shared, meter, [*in_pieces(data, 7), data], "p1")
        assert [line["time"] for line in stored(shared, meter)] == [f"2025-01-14T{time}:00Z"]


def test_equal_p1_telegrams_are_kept_and_a_resend_is_not(shared):
    meter = new_meter(shared)
    data = telegram(["1-0:1.8.0(000001.000*kWh)"])
    send(shared, meter, [data, data], "p1")
    send(shared, meter, [data], "p1", first=2, dup=True)
    assert values(stored(shared, meter)) == [1000, 1000]


def test_resent_and_split_frames_across_a_crash(running):
    meter = first_meter(running)
    split = untimed_sml(3)
    send(
        running,
        meter,
        [untimed_sml(1), untimed_sml(1) + untimed_sml(2), split[:30], split[30:60]],
        "sml",
    )
    running.stop("gateway", signal.SIGKILL)
    running.start("gateway")
    # As if the last piece's ack had been lost.
    send(
        running,
        meter,
        [split[30:60], split[60:], untimed_sml(2), untimed_sml(4)],
        "sml",
        first=4,
        dup=True,
    )
    assert values(stored(running, meter)) == [1, 2, 3, 4]
    assert quarantine(running, meter) == []
