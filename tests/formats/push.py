"""What the tests of DLMS and encrypted P1 share."""

from decimal import Decimal

from tests.formats.telegrams import BERLIN
from vsmgw.formats import format_named
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.formats.result import Decoded
from vsmgw.metering.reading import Reading, Value

DLMS = format_named("DLMS").decoder
P1 = format_named("P1").decoder

KEYS = MeterKeys(bytes(range(16)), bytes(range(16, 32)))
WITH_KEYS = MeterContext(zone=BERLIN, keys=KEYS)
# Without an authentication key, a meter may also send in clear or without a tag.
AES_KEY = MeterKeys(KEYS.aes_key)
WITH_AES_KEY = MeterContext(zone=BERLIN, keys=AES_KEY)
WITHOUT_KEYS = MeterContext(zone=BERLIN)


def household(number):
    """A meter's readings, ten seconds apart. No value is in two of them."""
    values = {
        "1-0:1.8.0": Value(Decimal(5_000_000 + 70_001 * number), "Wh"),
        "1-0:2.8.0": Value(Decimal(1_200 + 259 * number), "Wh"),
        "1-0:1.7.0": Value(Decimal(300 + 263 * number), "W"),
        "1-0:32.7.0": Value(Decimal(2301 + number).scaleb(-1), "V"),
    }
    return Reading((1_750_000_000 + 10 * number) * 10**6, values, "E0000001")


def stream(decoder, pieces, meter, *, pauses=True):
    """As a gateway takes successive messages, to the stream's end."""
    decoded = Decoded()
    for piece in pieces:
        decoded.extend(decoder.decode(decoded.rest + piece, meter))
        if pauses and decoded.rest:
            decoded.extend(decoder.decode_at_pause(decoded.rest, meter))
    if decoded.rest:
        decoded.extend(decoder.decode_last(decoded.rest, meter))
    assert {problem.cause for problem in decoded.problems} <= set(format_named("DLMS").causes)
    return decoded
