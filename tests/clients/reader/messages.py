"""One message in each kind of framing."""

from decimal import Decimal

from meter_emulator.encoders import dlms
from meter_emulator.encoders.mbus import encode_mbus
from meter_emulator.encoders.p1 import encode_p1
from meter_emulator.encoders.sml import encode_sml
from tests.clients.reader.helpers import NOON_US
from tests.formats.telegrams import BERLIN
from vsmgw.formats.format import MeterKeys
from vsmgw.metering.reading import Reading, Value

# With an authentication key, the kinds in clear would be refused.
KEYS = MeterKeys(bytes(range(16)))
ENCODERS = {
    "SML": encode_sml,
    "P1": lambda r: encode_p1(r, BERLIN),
    "encrypted P1": lambda r: dlms.encrypt_p1(encode_p1(r, BERLIN), KEYS, counter=r.time_us >> 20),
    "HDLC": lambda r: dlms.encode_dlms(r, BERLIN),
    "HDLC in segments": lambda r: dlms.encode_dlms(r, BERLIN, keys=KEYS, link=dlms.hdlc(40)),
    "DLMS on M-Bus": lambda r: dlms.encode_dlms(r, BERLIN, keys=KEYS, link=dlms.mbus(50)),
    "bare DLMS": lambda r: dlms.encode_dlms(r, BERLIN, link=dlms.bare),
    "wired M-Bus": lambda r: encode_mbus(r, BERLIN, link="wired"),
    "OMS in fragments": lambda r: encode_mbus(r, BERLIN, keys=KEYS, fragment_bytes=14),
    "OMS without CRCs": lambda r: encode_mbus(r, BERLIN, keys=KEYS, crcs=False),
}


def message(kind, number):
    values = {"1-0:1.8.0": Value(Decimal(number), "Wh")}
    return ENCODERS[kind](Reading(NOON_US + number * 10_000_000, values, "1XMP0012345678"))
