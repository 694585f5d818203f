"""Telegrams that bend their standard, through a gateway and in small pieces."""

import json

import pytest

from meter_emulator.encoders.p1 import telegram
from tests.formats.telegrams import in_pieces
from tests.gateway.helpers import new_meter, quarantine, send, stored, values
from tests.support import real_data
from vsmgw.site.provisioning import provision


def meter_in_kwh(rig, zone=None):
    meter = new_meter(rig, timezone=zone)
    with provision(rig.site) as provisioner:
        provisioner.meter(meter["id"]).energy_unit = "kWh"
    return meter


def test_p1_in_hex_with_energy_in_the_meter_s_unit(shared):
    meter = meter_in_kwh(shared)
    lines = [[f"0-0:1.0.0(20250114 08:15:0{n})", f"1-0:1.8.0(4.50{n})"] for n in range(2)]
    text = b"".join(telegram(each, header="XMP5/T100") for each in lines).hex().encode()
    send(shared, meter, in_pieces(text, 7), "p1")
    assert values(stored(shared, meter)) == [4500, 4501]
    assert quarantine(shared, meter) == []


@pytest.mark.slow
def test_reported_telegrams(shared):
    folder = real_data("reported")
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        args = case["args"]
        if args[0] != "decode" or "console" in name:
            continue
        meter = meter_in_kwh(shared, args[args.index("--tz") + 1] if "--tz" in args else None)
        topic = "sml" if name.startswith("sml") else "p1"
        send(shared, meter, in_pieces((folder / name).read_bytes(), 3), topic)
        lines = stored(shared, meter)
        assert len(lines) == len(case["right"]["readings"]), name
        assert quarantine(shared, meter) == [], name
        for line, right in zip(lines, case["right"]["readings"], strict=True):
            found = {code: item["value"] for code, item in line["values"].items()}
            assert found == right["values"], name
            assert right["time"] in (None, line["time"]), name
