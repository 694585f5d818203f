import csv
import io
import json
import re

from tests.gateway.helpers import moment, new_meter, readings, send, values
from tests.support import vsmgw

EXACT = "123456789012345678901234567890.123456789012345678901234567890"


def test_a_site_that_never_ran_is_empty(make_rig):
    root = make_rig().root
    assert vsmgw("export", root).stdout == ""
    assert "empty" in vsmgw("quarantine", root).stderr


def test_values_are_exact_in_each_format(shared):
    meter = new_meter(shared)
    power = '"1-0:16.7.0*255": {"value": "-0.3565", "unit": "kW"}'
    payload = (
        f'{{"time": "1969-07-20T21:17:40.5+01:00", "values": {{"1-0:1.8.0": {EXACT}, {power}}}}}'
    )
    send(shared, meter, [payload.encode()])
    head = {
        "gateway": meter["gateway"],
        "meter": meter["id"],
        "time": "1969-07-20T20:17:40.500000Z",
    }
    found = {
        "1-0:1.8.0": {"value": EXACT, "unit": "Wh"},
        "1-0:16.7.0": {"value": "-356.5", "unit": "W"},
    }
    assert shared.delivered("--meter", meter["id"]) == [
        {**head, "status": "clock_unset", "values": found}
    ]
    command = ["export", shared.root, "--meter", meter["id"], "--format", "csv"]
    rows = csv.DictReader(io.StringIO(vsmgw(*command).stdout))
    rest = {"status": "clock_unset", "serial": "", "value_time": ""}
    assert list(rows) == [{**head, "obis": code, **item, **rest} for code, item in found.items()]
    assert ";1-0:16.7.0;-356,5;W;" in vsmgw(*command, "--decimal-comma").stdout


def test_filters(shared):
    one = new_meter(shared)
    other = new_meter(shared)
    send(shared, one, readings(5))
    send(shared, other, readings(2, 7))
    window = ["--from", moment(1), "--to", moment(3)]
    both = ["--meter", other["id"], "--meter", one["id"]]
    assert values(shared.delivered(*both, *window)) == [1, 2, 2]
    assert values(shared.export("--gateway", other["gateway"], *window)) == [2]


def test_no_cell_is_a_formula_whichever_separator_a_spreadsheet_assumes(shared):
    meter = new_meter(shared)
    serials = ["=1+1", " +1", "-1", "@A1", "\t=1", "a;=1", 'a,"=1', "a\n=1", "1ESY-11"]
    payloads = [
        json.dumps({"time": moment(n), "serial": serial, "values": {"1-0:1.8.0": n}}).encode()
        for n, serial in enumerate(serials)
    ]
    send(shared, meter, payloads)
    assert [line["serial"] for line in shared.delivered("--meter", meter["id"])] == serials
    for flags in ([], ["--decimal-comma"]):
        text = vsmgw("export", shared.root, "--meter", meter["id"], "--format=csv", *flags).stdout
        assert "1ESY-11" in text
        assert re.findall(r'[,;\n][\s"]*[-=+@]', text) == []
