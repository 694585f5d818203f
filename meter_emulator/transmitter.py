"""How one meter puts its readings on the wire: in which format, and under which key."""

from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from meter_emulator.counters import MessageCounter
from meter_emulator.encoders import encode_json, encode_p1, encode_sml
from meter_emulator.encoders.dlms import encode_dlms, encrypt_p1
from meter_emulator.encoders.mbus import encode_mbus
from meter_emulator.messages import Message
from vsmgw.formats import format_named
from vsmgw.formats.format import MeterContext
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.reading import Reading
from vsmgw.metering.times import to_us

# An M-Bus clock that has not been set starts here. This is in the year 2000 in every zone.
_MBUS_EPOCH_US = to_us(datetime(2000, 1, 2, tzinfo=UTC))


class Sending(NamedTuple):
    """What goes into one message, besides the reading."""

    meter: MeterContext
    # It rises from one message to the next, whatever the meter's clock does.
    number: int
    # Of OMS, for a meter with a key.
    security_mode: int = 7


def _p1(reading: Reading, sending: Sending) -> bytes:
    telegram = encode_p1(reading, sending.meter.zone)
    keys = sending.meter.keys
    return telegram if keys is None else encrypt_p1(telegram, keys, counter=sending.number)


def _mbus(reading: Reading, sending: Sending, *, link: str) -> bytes:
    meter = sending.meter
    reading = replace(reading, serial=meter.radio_id or reading.serial)
    if reading.time_us is not None and reading.time_us < _MBUS_EPOCH_US:
        reading.time_us += _MBUS_EPOCH_US
    mode = sending.security_mode if meter.keys else 0
    return encode_mbus(
        reading, meter.zone, keys=meter.keys, link=link, mode=mode, counter=sending.number
    )


def _dlms(reading: Reading, sending: Sending) -> bytes:
    return encode_dlms(reading, sending.meter.zone, keys=sending.meter.keys, counter=sending.number)


class Encoding(NamedTuple):
    """One choice of `--format`."""

    format_name: str
    encode: Callable[[Reading, Sending], bytes]
    can_encrypt: bool = False
    is_only_electric: bool = False


# A format without an encoding can still be replayed from a capture.
ENCODINGS = {
    "json": Encoding("JSON", lambda reading, _sending: encode_json(reading)),
    "sml": Encoding("SML", lambda reading, sending: encode_sml(reading, sequence=sending.number)),
    "p1": Encoding("P1", _p1, can_encrypt=True, is_only_electric=True),
    "mbus": Encoding("M-Bus", partial(_mbus, link="wired"), can_encrypt=True),
    "wmbus": Encoding("M-Bus", partial(_mbus, link="A"), can_encrypt=True),
    "dlms": Encoding("DLMS", _dlms, can_encrypt=True),
}


class Transmitter:
    """Makes one meter's messages. It encrypts them if the meter has a key, and the format can."""

    def __init__(
        self,
        encoding_name: str,
        meter: MeterContext,
        counter: MessageCounter | None = None,
        security_mode: int = 7,
    ) -> None:
        """Without a counter, and unless it encrypts, it numbers its messages by their time."""
        self._encoding = ENCODINGS[encoding_name]
        self.format = format_named(self._encoding.format_name)
        self._meter = meter
        self._security_mode = security_mode
        is_encrypting = self._encoding.can_encrypt and meter.keys is not None
        self._counter = counter if is_encrypting else None

    def message(self, reading: Reading, due_us: int) -> Message:
        number = due_us // SECOND_US if self._counter is None else self._counter.next()
        sending = Sending(self._meter, number, self._security_mode)
        return Message(self.format, self._encoding.encode(reading, sending))
