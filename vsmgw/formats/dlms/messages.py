"""Turns a whole APDU into a telegram, and opens its envelope if it has one.

A message that will not open gets its cause from what it decrypts to:

| It decrypts to        | Its tag                               | Cause     |
|-----------------------|---------------------------------------|-----------|
| noise                 | fails, or there is none               | wrong_key |
| a message that reads  | fails, with no authentication key set | no_key    |
| anything else         | fails                                 | bad_mac   |
"""

import re

from vsmgw.formats import ciphering
from vsmgw.formats.dlms import axdr, frames, notification, registers
from vsmgw.formats.dlms.assembly import Message
from vsmgw.formats.dlms.registers import Origin
from vsmgw.formats.format import MeterContext
from vsmgw.formats.p1 import framing
from vsmgw.formats.result import InvalidError, MessageCounter, Telegram
from vsmgw.metering.series import is_counter

_P1_START = re.compile(rb"[\s\x00]*+/[A-Za-z]{3}")


def read(message: Message, meter: MeterContext) -> Telegram:
    """Raises InvalidError."""
    if message.apdu.startswith(frames.ENVELOPE):
        telegram = _open(message.apdu, meter)
    else:
        telegram = _read_notification(message.apdu, Origin(None, message.is_intact), meter)
    # Only a tag that holds gives it a counter.
    if telegram.counter is None and ciphering.needs_tag(meter.keys):
        raise ciphering.unprotected()
    telegram.frame = message.frames
    return telegram


def _open(apdu: bytes, meter: MeterContext) -> Telegram:
    header = ciphering.header_at(apdu, 0)
    if header is None:
        raise axdr.malformed("is ciphered in a way that is not supported")
    if header.end > len(apdu):
        raise axdr.CutShortError
    if header.end < len(apdu):
        raise axdr.malformed(f"has {len(apdu) - header.end} bytes behind its envelope")
    content, verified_tag = ciphering.unseal(header, apdu, meter.keys)
    if verified_tag is None:
        if header.is_encrypted and not _makes_sense(content):
            raise ciphering.wrong_key(header)
        if header.has_tag:
            raise _why_tag_fails(header, content, meter)
    telegram = _read_content(content, header.system_title, meter)
    if verified_tag is not None:
        telegram.counter = MessageCounter(header.system_title, header.counter)
        telegram.identity = header.system_title + header.counter.to_bytes(4) + verified_tag
    reading = telegram.reading
    # A short list has no counters and no id. The long one beside it may have the meter's real id.
    if reading.serial is None and any(map(is_counter, reading.values)):
        reading.serial = ciphering.title_text(header.system_title)
    return telegram


def _makes_sense(content: bytes) -> bool:
    return bool(notification.HEADER.match(content) or _P1_START.match(content))


def _why_tag_fails(header: ciphering.Header, content: bytes, meter: MeterContext) -> InvalidError:
    if meter.keys is not None and meter.keys.auth_key is not None:
        return ciphering.bad_mac(header)
    try:
        _read_content(content, header.system_title, meter)
    except InvalidError as error:
        if error.cause != "empty":
            return ciphering.bad_mac(header)
    return ciphering.no_auth_key(header)


def _read_content(content: bytes, system_title: bytes, meter: MeterContext) -> Telegram:
    if _P1_START.match(content):
        return _read_p1(content, meter)
    # An envelope says how long it is.
    return _read_notification(content, Origin(system_title, is_intact=True), meter)


def _read_p1(text: bytes, meter: MeterContext) -> Telegram:
    decoded = framing.decode_ended(text, meter)
    if decoded.problems:
        problem = decoded.problems[0]
        raise InvalidError(problem.cause, problem.detail)
    if len(decoded.telegrams) != 1:
        raise InvalidError("malformed", "an envelope does not hold exactly one P1 telegram")
    return decoded.telegrams[0]


def _read_notification(apdu: bytes, origin: Origin, meter: MeterContext) -> Telegram:
    if not apdu.startswith(frames.NOTIFICATION):
        raise axdr.malformed(
            f"is no push: its APDU begins with {apdu[:1].hex().upper() or 'nothing'}"
        )
    return registers.read(notification.read_whole(apdu), origin, meter)
