"""Strategies and checks that the tests of SML and P1 share."""

from decimal import Decimal
from itertools import pairwise
from zoneinfo import ZoneInfo

from hypothesis import strategies as st

from meter_emulator.encoders import encode_sml
from vsmgw.formats import format_named
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import Decoded
from vsmgw.metering import body, obis
from vsmgw.metering.reading import MAX_SERIAL_CHARS, MAX_VALUES, Reading, Value, to_json
from vsmgw.metering.times import MAX_US, MIN_US

BERLIN = ZoneInfo("Europe/Berlin")
CODES = ["1-0:1.8.0", "1-0:2.8.1", "1-0:1.8.0*3", "1-0:16.7.0", "1-0:32.7.0", "0-1:24.2.1"]

# Whole seconds from 2001 to 2067, which both formats can name.
times = st.integers(980_000_000, 3_090_000_000).map(lambda seconds: seconds * 1_000_000)
numbers = st.builds(Decimal.scaleb, st.integers(-(10**15), 10**15).map(Decimal), st.integers(-6, 2))


@st.composite
def readings(draw):
    values = {
        code: Value(draw(numbers), obis.standard_unit(code), draw(st.none() | times))
        for code in draw(st.lists(st.sampled_from(CODES), min_size=1, unique=True))
    }
    serial = draw(st.sampled_from([None, "1XMP0000012345", "E0000001"]))
    return Reading(draw(st.none() | times), values, serial)


cuts = st.lists(st.integers(0, 10_000), max_size=8)
# Each edit replaces some bytes at a place by others.
edits = st.lists(
    st.tuples(st.integers(0, 10_000), st.integers(0, 3), st.binary(max_size=3)), max_size=4
)


def untimed_sml(energy_wh):
    reading = Reading(None, {"1-0:1.8.0": Value(Decimal(energy_wh), "Wh")})
    return encode_sml(reading, sequence=energy_wh)


def split(data, places):
    edges = [0, *sorted(place % (len(data) + 1) for place in places), len(data)]
    return [data[start:end] for start, end in pairwise(edges)]


def in_pieces(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def damage(data, changes):
    for place, length, new in changes:
        at = place % (len(data) + 1)
        data = data[:at] + new + data[at + length :]
    return data


def decode_as(name, data, zone):
    """Also holds the format to the causes that it declares."""
    meter_format = format_named(name)
    decoded = meter_format.decoder.decode(data, MeterContext(zone=zone))
    assert set(causes_of(decoded)) <= set(meter_format.causes)
    return decoded


def decode_sml(data):
    return decode_as("SML", data, BERLIN)


def decode_p1(data, zone=BERLIN):
    return decode_as("P1", data, zone)


def feed(decode, chunks):
    """Decode one message after the other, as a gateway does."""
    total = Decoded()
    for chunk in chunks:
        decoded = decode(total.rest + chunk)
        total.telegrams += decoded.telegrams
        total.problems += decoded.problems
        total.rest = decoded.rest
    return total


def without_prefix(item):
    """The value and unit of an item that may be in kWh or GJ."""
    value = Decimal(item["value"])
    unit = item["unit"]
    for prefix, factor in {"k": 1000, "G": 10**9}.items():
        if unit and unit.startswith(prefix):
            return value * factor, unit.removeprefix(prefix)
    return value, unit


def readings_of(decoded):
    return [telegram.reading for telegram in decoded.telegrams]


def causes_of(decoded):
    return [problem.cause for problem in decoded.problems]


def shown(telegram):
    """The values as text, so that a test sees a changed number of digits too."""
    values = to_json(telegram.reading)["values"]
    return {code: " ".join(filter(None, item.values())) for code, item in values.items()}


def assert_storable(decoded):
    for reading in readings_of(decoded):
        assert 1 <= len(reading.values) <= MAX_VALUES
        assert len(reading.serial or "") <= MAX_SERIAL_CHARS
        assert MIN_US <= (reading.time_us or 0) <= MAX_US
        assert body.unpack(reading.time_us, body.pack(reading)) == reading
