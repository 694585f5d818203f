"""Takes frames up through the layers, to telegrams and problems."""

from hashlib import blake2b

import msgspec

from vsmgw.formats.format import MeterContext
from vsmgw.formats.mbus import (
    aes,
    afl,
    envelope,
    extended_link,
    fixed,
    records,
    security,
    transport,
)
from vsmgw.formats.mbus.codes import Device
from vsmgw.formats.mbus.extended_link import ExtendedLink
from vsmgw.formats.mbus.fragments import Fragment, Reassembly, frames_of
from vsmgw.formats.mbus.link import Address, Frame
from vsmgw.formats.mbus.scanner import Scanner
from vsmgw.formats.mbus.security import Opened
from vsmgw.formats.mbus.transport import Content, Header
from vsmgw.formats.mbus.values import Values
from vsmgw.formats.result import Decoded, InvalidError, MessageCounter, Problem, Telegram
from vsmgw.formats.session import Session

_IDENTITY_BYTES = 16
_APPLICATION_ERRORS = {
    0x01: "it does not know the request's CI field",
    0x02: "its buffer is too small",
    0x03: "the request has too many records",
    0x04: "a record of the request breaks off",
    0x08: "it is busy",
    0x09: "it is read too often",
    0x20: "it could not decrypt the request",
}


class Messages(Session):
    """Finds the frames in a stream, and gives each whole message a telegram or a problem."""

    def __init__(self, meter: MeterContext) -> None:
        self._meter = meter
        # What the present piece has given so far.
        self._decoded = Decoded()
        self._reassembly = Reassembly(self._report)

    def decode(self, data: bytes, *, is_paused: bool) -> Decoded:
        self._decoded = Decoded()
        scanner = Scanner(data, is_paused=is_paused)
        for found in scanner:
            if isinstance(found, Problem):
                self._report(found)
            else:
                self._add(found)
        self._decoded.rest = scanner.rest
        return self._decoded

    def held_frames(self) -> bytes:
        return self._reassembly.held_frames()

    def give_up_all(self) -> list[Problem]:
        """One problem for each unfinished message."""
        self._decoded = Decoded()
        self._reassembly.give_up_all()
        return self._decoded.problems

    def _report(self, problem: Problem) -> None:
        self._decoded.problems.append(problem)

    def _add(self, frame: Frame) -> None:
        if not frame.is_from_meter and not _carries_dlms(frame):
            self._reassembly.restore_wait(frame)
            return
        frames = frame.raw
        try:
            if foreign_ids := self._foreign_ids(frame):
                frames = b""
                detail = f"a frame is from meter {foreign_ids[-1]}, not {self._meter.radio_id}"
                raise InvalidError("foreign_meter", detail)
            extension = self._opened_extension(frame)
            fragments = self._reassembly.add(
                Fragment(frame, extension, afl.parse(extension.payload))
            )
            if fragments:
                frames = frames_of(fragments)
                self._decoded.telegrams.append(self._telegram(fragments, frames))
        except InvalidError as error:
            self._report(Problem(error.cause, str(error), frames))

    def _foreign_ids(self, frame: Frame) -> tuple[str, ...]:
        """The frame's ids, if none of them is the meter's."""
        radio_id = self._meter.radio_id
        if radio_id is None:
            return ()
        ids = transport.visible_ids(frame)
        # Of an adapter's fragments, only the first names the meter.
        if self._reassembly.awaits(frame.sender) and _is_later_fragment(frame):
            return ()
        return () if radio_id.upper() in ids else ids

    def _opened_extension(self, frame: Frame) -> ExtendedLink:
        extension = extended_link.parse(frame)
        if extension.counter_block is None or frame.address is None:
            return extension
        key = security.key_for(frame.address, self._meter.keys)
        plain = aes.decrypt_ctr(key, extension.counter_block, extension.payload)
        payload = extended_link.without_crc(plain)
        if payload is None:
            raise security.wrong_key(frame.address)
        return msgspec.structs.replace(extension, payload=payload)

    def _telegram(self, fragments: list[Fragment], frames: bytes) -> Telegram:
        first = fragments[0]
        is_wired = first.frame.address is None
        whole = afl.join([fragment.afl for fragment in fragments])
        header = transport.parse(whole.payload)
        if header.content is Content.FIXED and is_wired:
            address, status, found = fixed.parse(header.body)
            self._refuse_unprotected(fragments, Opened(header.body), mode=0)
            return self._values(found, address).telegram(frames, address.id, status)
        sender = header.address or first.frame.address
        sealed = envelope.parse(header, is_wired=is_wired)
        opened = security.open_message(
            sealed, whole, sender, header.access_number, self._meter.keys
        )
        if header.content is not Content.RECORDS:
            raise InvalidError("empty", _why_empty(header.content, opened.data))
        found = records.parse(opened.data)
        is_checked = opened.counter is not None or all(each.frame.is_checked for each in fragments)
        if found.fault and not is_checked:
            raise InvalidError("malformed", f"the frame has no CRC, and its {found.fault}")
        values = self._values(found, sender)
        telegram = values.telegram(frames, sender.id if sender else None, header.status)
        self._refuse_unprotected(fragments, opened, sealed.mode)
        if whole.mac and self._meter.keys is None:
            telegram.warnings += ("its MAC is not verified, since the meter has no key",)
        if sender and opened.counter is not None:
            # Of the address, mode 7 vouches only for the id.
            telegram.counter = MessageCounter(sender.id_bytes, opened.counter)
        if sender and (telegram.counter or not is_wired):
            telegram.identity = _identity(sender, first.extension, header, opened)
        return telegram

    def _values(self, found: records.Records, address: Address | None) -> Values:
        device = Device(address.device_type, address.maker) if address else Device()
        return Values(found, device, self._meter.zone)

    def _refuse_unprotected(self, fragments: list[Fragment], opened: Opened, mode: int) -> None:
        if self._meter.keys is None or opened.is_protected:
            return
        # A radio frame can hold a wired one, so a meter on the radio gets no trust by wire either.
        is_wired = all(fragment.frame.address is None for fragment in fragments)
        if is_wired and self._meter.radio_id is None:
            return
        if all(fragment.extension.counter_block for fragment in fragments):
            return
        lack = "is in mode 7 without a MAC" if mode == 7 else "is not encrypted"
        detail = f"the meter has a key, but this frame {lack}, so anyone could have sent it"
        raise InvalidError("unprotected", detail)


def _carries_dlms(frame: Frame) -> bool:
    """Meters that push DLMS by wire act as the master."""
    return frame.address is None and frame.payload[0] in transport.DLMS_CI_FIELDS


def _is_later_fragment(frame: Frame) -> bool:
    extension = extended_link.parse(frame)
    return not extension.counter_block and not afl.parse(extension.payload).is_first


def _why_empty(content: Content, data: bytes) -> str:
    report = data.removeprefix(b"\x2f\x2f")[:1]
    if content is Content.ERROR:
        code = int.from_bytes(report)
        reason = f": {_APPLICATION_ERRORS[code]}" if code in _APPLICATION_ERRORS else ""
        return f"the meter sends no values, but application error {code}{reason}"
    if content is Content.ALARM:
        return f"the meter sends no values, but alarm {int.from_bytes(report)}"
    return "the frame is valid, but the meter sends no data in it"


def _identity(sender: Address, extension: ExtendedLink, header: Header, opened: Opened) -> bytes:
    """Leaves out all that a repeater or a receiver may change."""
    number = header.access_number or extension.access_number
    parts = (sender.raw, number, extension.session, header.status, opened.counter, opened.data)
    return blake2b(msgspec.msgpack.encode(parts), digest_size=_IDENTITY_BYTES).digest()
