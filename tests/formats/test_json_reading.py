import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.formats.telegrams import CODES, damage, edits
from vsmgw.formats.json.reading import decode, to_body
from vsmgw.formats.result import InvalidError
from vsmgw.metering import body


def payload(values, time="2026-01-14T07:15:00Z"):
    members = ",".join(f'"{code}": {value}' for code, value in values.items())
    return f'{{"time": "{time}", "values": {{{members}}}}}'.encode()


def energy(value):
    return payload({"1-0:1.8.0": value})


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        ("9007199254740993.10", "9007199254740993.10"),
        ('" +007.5 "', "7.5"),
        ("1.5E3", "1500"),
        ("-0.0", "0.0"),
        ('{"value": 0.1234567, "unit": "kWh"}', "123.4567"),
    ],
)
def test_values_are_exact(value, stored):
    data = b"\xef\xbb\xbf" + energy(value)
    assert to_body(data) == to_body(data) == (1768374900 * 10**6, f"1-0:1.8.0=Wh|{stored}".encode())


INVALID = {
    "bad_json": [b"", b"[]", b"\xff", b'{"x":' + b"[" * 100_000, energy("NaN")],
    "bad_time": [
        b'{"values": {}}',
        payload({"1-0:1.8.0": 1}, "2026-01-14T07:15:00"),
        payload({"1-0:1.8.0": 1}, "0001-01-01T00:00:00+01:00"),
    ],
    "no_values": [payload({})],
    "too_large": [payload({f"1-{n % 2}:1.8.{n // 2}": 1 for n in range(257)})],
    "bad_obis": [payload({"energy": 1}), payload({"1-0:1.8.0": 1, "1-0:1.8.0*255": 1})],
    "bad_value": [
        *map(energy, ["null", "true", "[1]", '""', '"1,5"', '"NaN"', '"1_0"', "1e30", '"1|{}"']),
        energy('{"value": 1, "unti": "kWh"}'),
    ],
    "bad_unit": [energy('{"value": 1, "unit": "kW"}'), energy('{"value": 1, "unit": "x"}')],
}


@pytest.mark.parametrize("cause", INVALID)
def test_causes(cause):
    to_body(energy(1))
    for data in INVALID[cause]:
        assert outcome(decode, data) == outcome(to_body, data) == cause, data[:80]


def outcome(function, data):
    try:
        return function(data)
    except InvalidError as error:
        return error.cause


def the_long_way(data):
    reading = decode(data)
    assert body.unpack(reading.time_us, body.pack(reading)) == reading
    return reading.time_us, body.pack(reading)


numbers = st.from_regex(r"-?[0-9]{1,32}(\.[0-9]{1,32})?(e-?[0-9])?", fullmatch=True)
odd = st.text("-0.1,e|", max_size=5)
values = numbers | (numbers | odd).map('"{}"'.format) | numbers.map('{{"value": {}}}'.format)


@given(st.dictionaries(st.sampled_from([*CODES, "1.0.1.8.0.255"]), values, max_size=3), edits)
@example({"1-0:1.8.0": '"1,2"', "1-0:2.8.1": '""'}, [])
@example({"1-0:1.8.0": "-0", "1-0:2.8.1": "-0.01"}, [])
def test_the_shortcut_agrees_with_decode_and_neither_crashes(given_values, changes):
    # The shortcut is taken only for codes that were seen before.
    outcome(to_body, payload(dict.fromkeys(given_values, 1)))
    for data in (payload(given_values), damage(payload(given_values), changes)):
        assert outcome(to_body, data) == outcome(the_long_way, data)


@pytest.mark.parametrize("code", ["1-0:16.7.0", "1-0:1.8.0", "1-0:32.7.0", "0-1:24.2.1"])
def test_an_empty_unit_is_not_taken_for_the_standard_one(code):
    with pytest.raises(InvalidError, match="unit is empty") as raised:
        decode(payload({code: '{"value": 0.356, "unit": ""}'}))
    assert raised.value.cause == "bad_unit"


def test_a_code_without_a_unit_may_have_an_empty_one():
    (power_factor,) = decode(payload({"1-0:13.7.0": '{"value": 0.9, "unit": ""}'})).values.values()
    assert power_factor.unit is None
