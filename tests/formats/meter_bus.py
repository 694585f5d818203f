"""What the tests of M-Bus share."""

from decimal import Decimal

from meter_emulator.encoders.mbus import MbusOptions, frames_around
from tests.formats.telegrams import BERLIN, assert_storable, causes_of
from vsmgw.formats import format_named
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.formats.result import Decoded
from vsmgw.metering.reading import Reading, Value

MBUS = format_named("mbus")
KEYS = MeterKeys(bytes(range(0x40, 0x50)))
OTHER_KEYS = MeterKeys(bytes(16))
ELECTRICITY = 0x02
GAS = 0x03
HEAT = 0x04
WATER = 0x07
# 4711.081 m3, and the values that a water meter gives for it.
VOLUME = "0c 13 81107104"
VOLUME_SHOWN = {"8-0:1.0.0": "4711.081 m3"}

MEDIA = [
    {"1-0:1.8.0": "Wh", "1-0:2.8.1": "Wh", "1-0:16.7.0": "W", "1-0:52.7.0": "V", "1-0:31.7.0": "A"},
    {"7-0:3.0.0": "m3", "7-0:3.1.0": "m3", "7-0:3.2.0*2": "m3", "7-0:43.15.0": "m3/h"},
    {"8-0:1.0.0": "m3", "8-0:1.2.0": "m3", "8-1:1.0.0": "m3", "8-0:2.0.0": "m3/h"},
    {"9-0:1.0.0": "m3", "9-0:1.0.0*40": "m3"},
    {"6-0:1.0.0": "Wh", "6-0:1.0.5": "J", "6-0:10.0.0": "°C", "6-0:11.0.0": "°C", "6-0:8.0.0": "W"},
    {"5-0:1.0.0": "Wh", "5-0:12.0.0": "K"},
    {"4-0:1.0.0": None, "4-0:1.2.0": None},
]


def any_reading(random, serial="12345678"):
    units = random.choice(MEDIA)
    values = {}
    for code in random.sample(list(units), random.randint(1, len(units))):
        number = Decimal(random.randrange(-100, 10 ** random.randint(1, 12)))
        values[code] = Value(number.scaleb(-random.randrange(4)), units[code])
    time_us = random.randrange(10**9, 3 * 10**9) * 10**6
    return Reading(random.choice([None, time_us]), values, serial)


def frames(records=VOLUME, device_type=WATER, meter_id="12345678", **options):
    return frames_around(bytes.fromhex(records), meter_id, device_type, MbusOptions(**options))


def frame(*args, **options):
    (only,) = frames(*args, **options)
    return only


def feed(pieces, *, pauses=False, **settings):
    """Decodes a whole stream, and holds the format to its causes and to the model's limits."""
    meter = MeterContext(**{"zone": BERLIN, **settings})
    decoder = MBUS.decoder
    total = Decoded()
    for piece in pieces:
        total.extend(decoder.decode(total.rest + piece, meter))
        if pauses:
            total.extend(decoder.decode_at_pause(total.rest, meter))
    total.extend(decoder.decode_last(total.rest, meter))
    assert not total.rest
    assert set(causes_of(total)) <= set(MBUS.causes)
    assert_storable(total)
    return total


def decode(data, **settings):
    return feed([data], **settings)


def only_telegram(data, **settings):
    decoded = decode(data, **settings)
    assert not decoded.problems
    (telegram,) = decoded.telegrams
    return telegram


def only_problem(data, **settings):
    decoded = decode(data, **settings)
    assert not decoded.telegrams
    (problem,) = decoded.problems
    return problem
