"""Real meters' push messages, against the values that others have read from them."""

import json
from decimal import Decimal

import pytest
from click.testing import CliRunner

from tests.formats.push import DLMS, P1, stream
from tests.formats.telegrams import BERLIN, causes_of, in_pieces
from tests.support import real_data
from vsmgw.cli import decode
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.metering import obis

WRONG_FCS = "hdlc_landis_gyr_zmf100.hex"
# The meter's number, which is the reading's serial.
KAMSTRUP_NUMBER = "1-1:0.0.1"


def entries(folder):
    files = json.loads((real_data(folder) / "expected.json").read_text())["files"]
    for name, entry in files.items():
        content = (real_data(folder) / name).read_bytes()
        yield name, entry, bytes.fromhex(content.decode()) if name.endswith(".hex") else content


def run_decode(entry, content):
    arguments = ["-", "--json"]
    if "key" in entry:
        arguments += ["--aes-key", entry["key"]]
    if "authentication_key" in entry:
        arguments += ["--auth-key", entry["authentication_key"]]
    return CliRunner().invoke(decode.command, arguments, input=content)


def meter_of(entry):
    keys = [bytes.fromhex(entry[name]) for name in ("key", "authentication_key") if name in entry]
    return MeterContext(zone=BERLIN, keys=MeterKeys(*keys) if keys else None)


def power_of_raw(code):
    """Kamstrup counts energy in 10 Wh, and currents and power factors in hundredths."""
    if not code.startswith("1-1:"):
        return 0
    return {"Wh": 1, "varh": 1, "A": -2, None: -2}.get(obis.standard_unit(code), 0)


@pytest.mark.parametrize("folder", ["dlms", "p1-encrypted"])
@pytest.mark.parametrize("form", [bytes, lambda data: data.hex().encode()], ids=["binary", "hex"])
def test_decode_gives_the_expected_values(folder, form):
    for name, entry, data in entries(folder):
        if name == WRONG_FCS:
            continue
        result = run_decode(entry, form(data))
        assert result.exit_code == 0, name
        assert "skipped" not in result.stderr, name
        reading = json.loads(result.stdout)
        expected = dict(entry["values"])
        if number := expected.pop(KAMSTRUP_NUMBER, None):
            assert reading["serial"] == str(number["raw"])
        assert reading["values"].keys() == expected.keys(), name
        for code, item in expected.items():
            value = item.get("value") or Decimal(item["raw"]).scaleb(power_of_raw(code))
            assert Decimal(reading["values"][code]["value"]) == Decimal(value), (name, code)
            unit = item.get("unit") or obis.standard_unit(code)
            assert reading["values"][code]["unit"] == unit, (name, code)


def test_the_frame_with_a_wrong_check_is_refused():
    content = (real_data("dlms") / WRONG_FCS).read_bytes()
    assert causes_of(DLMS.decode_whole(content, meter_of({}))) == ["checksum"]
    result = run_decode({}, content)
    assert result.exit_code != 0
    assert "wrong checksum" in result.stderr
    assert not result.stdout


def test_the_danish_lists_scales_agree_with_each_other():
    ((entry, data),) = [(e, data) for name, e, data in entries("dlms") if "omnipower" in name]
    (telegram,) = DLMS.decode_whole(data, meter_of(entry)).telegrams
    values = {code[4:]: float(item.value) for code, item in telegram.reading.values.items()}
    by_phase = values["21.8.0"] + values["41.8.0"] + values["61.8.0"]
    assert by_phase == pytest.approx(values["1.8.0"], abs=30)
    power = values["72.7.0"] * values["71.7.0"] * values["73.7.0"]
    assert power == pytest.approx(values["61.7.0"], rel=0.05)


@pytest.mark.parametrize("size", [1, 7, 100])
def test_a_stream_of_them_can_be_cut_anywhere(size):
    for folder, decoder in (("dlms", DLMS), ("p1-encrypted", DLMS), ("p1-encrypted", P1)):
        for name, entry, data in entries(folder):
            if name == WRONG_FCS or (size == 1 and len(data) > 300):
                continue
            (whole,) = decoder.decode_whole(data, meter_of(entry)).telegrams
            decoded = stream(decoder, in_pieces(data * 2, size), meter_of(entry))
            assert decoded.telegrams == [whole, whole], name
            assert not decoded.problems, name
