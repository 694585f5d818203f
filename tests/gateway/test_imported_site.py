"""An empty site runs, takes an import, and is played by the emulator as it is."""

import json
from decimal import Decimal

import pytest

from tests.api import ask, call
from tests.gateway.helpers import delivered, run, send
from tests.support import vsmgw
from vsmgw.metering.reading import Value
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import format_time
from vsmgw.site import letters
from vsmgw.site.provisioning import provision

START_US = 1_767_225_600_000_000
HOUR_US = 3600 * 10**6
KEY = "0f" * 16
FLATS = f"""\
gateway,meter,medium,serial,aes_key
WE-A,power,Strom,1 ESY11 6223 2997,{KEY}
WE-A,gas,Gas,G-17,
WE-A,hot,Warmwasser,9 ABC00 0012 3456,{KEY}
WE-A,cold,Kälte,K-4,{KEY}
WE-B,crossed,,4711,
"""


def swap_gas_meter(site, hour, closing, opening, new_serial):
    with provision(site) as provisioner:
        meter = provisioner.meter("gas")
        values = [{"7-0:3.0.0": Value(Decimal(each), "m3")} for each in (closing, opening)]
        meter.swaps.append(Swap(START_US + hour * HOUR_US, *values, meter.serial, new_serial))
        meter.serial = new_serial


@pytest.mark.parametrize("store", ["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def test_from_an_empty_site_to_readings(make_rig, tmp_path, request, store):
    settings = {}
    if store == "postgres":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    rig = make_rig(0, **settings).start("concentrator", "gateway")
    assert run("gateways", "list", rig.root).split()[0] == "id"
    assert delivered(rig) == []
    (tmp_path / "flats.csv").write_text(FLATS)
    run("import", rig.root, tmp_path / "flats.csv")
    swap_gas_meter(rig.site, 1, "700.5", "2", "G-18")
    swap_gas_meter(rig.site, 3, "4", "0.25", "G-19")

    password = letters.password_on_file(rig.site, rig.site.registry(), "WE-A")
    answer = call(rig, "han", None, "/api/login", {"gateway": "we-a", "password": password})
    assert answer.body == {"gateway": "WE-A"}

    meters = [f"--meter={name}" for name in ("power", "gas", "hot", "cold")]
    times = ("--start", format_time(START_US), "--duration", "4h", "--interval", "15m")
    vsmgw("emulate", rig.root, *meters, *times, "--speed", "max")
    lines = delivered(rig)
    assert len(lines) == 4 * 16
    assert {line["status"] for line in lines} == {"ok", "serial_changed"}
    assert {(line["meter"], next(iter(line["values"])), line["serial"]) for line in lines} == {
        ("power", "1-0:1.8.0", "1ESY1162232997"),
        *(("gas", "7-0:3.0.0", serial) for serial in ("G17", "G18", "G19")),
        ("hot", "9-0:1.0.0", "00123456"),
        ("cold", "5-0:1.0.0", "K4"),
    }
    gas = [
        Decimal(line["values"]["7-0:3.0.0"]["value"]) for line in lines if line["meter"] == "gas"
    ]
    assert 699 < gas[3] <= Decimal("700.5")
    assert gas[4] == 2
    assert 3 < gas[11] <= 4
    assert gas[12] == Decimal("0.25")

    crossed = {"id": "crossed", **rig.site.credentials("meter", "crossed")}
    for quarter, serial in enumerate(["4711", "4711", "62232997"]):
        time = format_time(START_US + quarter * HOUR_US // 4)
        reading = {"time": time, "serial": serial, "values": {"1-0:1.8.0": 100 + quarter}}
        send(rig, crossed, [json.dumps(reading).encode()])
    statuses = [line["status"] for line in delivered(rig, "--meter", "crossed")]
    assert statuses == ["ok", "ok", "wrong_serial"]
    [alarm] = [each for each in rig.status()["alarms"] if "serial" in each]
    assert "crossed (expected 4711, seen 62232997, which belongs to power)" in alarm
    consumer = rig.site.credentials("consumer", "WE-B")
    chart = ask(rig, consumer, "/api/consumption?date=2026-01-01")
    assert [bar["imported_wh"] for bar in chart["bars"] if bar["imported_wh"]] == ["1"]
    shown = ask(rig, consumer, "/api/readings")["readings"]
    assert [reading["serial"] for reading in shown] == ["4711", "4711"]
