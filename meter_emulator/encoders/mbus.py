"""M-Bus frames, by wire or by radio, as OMS meters send them."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Literal

from meter_emulator.encoders.mbus_records import encode_records
from vsmgw.formats.format import MeterKeys
from vsmgw.metering.reading import Reading

# XMP, five bits a letter.
_MAKER = (24 << 10 | 13 << 5 | 16).to_bytes(2, "little")
_FILLER = b"\x2f"
# What fits into one frame of any kind, beside the lower layers.
_MAX_FRAGMENT_BYTES = 210
_MAC_BYTES = 8


@dataclass(frozen=True, kw_only=True)
class MbusOptions:
    """How a message is sent."""

    keys: MeterKeys | None = None
    # By wire, or by radio in format A or B.
    link: Literal["wired", "A", "B"] = "A"
    # Many radio receivers take the CRCs out.
    crcs: bool = True
    # The security mode: 0, 5, 7 or 10. By default it is 7 with a key, and 0 without.
    mode: int | None = None
    # By default both follow from the reading's time, so that they rise.
    access_number: int | None = None
    counter: int | None = None
    # A longer message is sent in fragments.
    fragment_bytes: int = _MAX_FRAGMENT_BYTES
    # The eight digits of a radio adapter that sends for the meter.
    adapter_id: str | None = None
    # Records to send behind the encrypted ones.
    unencrypted: bytes = b""


def encode_mbus(reading: Reading, zone: tzinfo, **options: Any) -> bytes:
    """All frames of one message. `options` are the fields of `MbusOptions`. Raises ValueError.

    The medium follows from the codes, and the meter's id is `mbus_id` of the serial.
    """
    return b"".join(encode_mbus_frames(reading, zone, **options))


def encode_mbus_frames(reading: Reading, zone: tzinfo, **options: Any) -> list[bytes]:
    device_type, records = encode_records(reading, zone)
    seconds = (reading.time_us or 0) // 1_000_000
    if options.get("counter") is None:
        options["counter"] = seconds
    return frames_around(records, mbus_id(reading.serial), device_type, MbusOptions(**options))


def mbus_id(serial: str | None) -> str:
    """The last eight digits of a serial number."""
    return re.sub(r"[^0-9]", "", serial or "")[-8:].zfill(8)


def frames_around(
    records: bytes, meter_id: str, device_type: int, options: MbusOptions
) -> list[bytes]:
    """The frames of a message with any records."""
    message = _Message(_address(meter_id, device_type), options)
    payloads = message.fragments(records)
    if options.link == "wired":
        return [wired_frame(payload) for payload in payloads]
    sender = _address(options.adapter_id, 0x37) if options.adapter_id else message.address
    frames = []
    for place, payload in enumerate(payloads):
        if payload.startswith(b"\x90") or message.mode == 10:
            payload = bytes([0x8C, 0x20, (message.access_number + place) % 256]) + payload
        frames.append(radio_frame(sender, payload, options.link if options.crcs else None))
    return frames


def wired_frame(payload: bytes, control: int = 0x08, address: int = 1) -> bytes:
    body = bytes([control, address]) + payload
    return bytes([0x68, len(body), len(body), 0x68]) + body + bytes([sum(body) % 256, 0x16])


def radio_frame(sender: bytes, payload: bytes, form: str | None, control: int = 0x44) -> bytes:
    """`form` is A, B, or None for a frame without CRCs."""
    body = bytes([control]) + sender + payload
    if form == "B":
        crc_bytes = 2 if len(body) < 126 else 4
        content = bytes([len(body) + crc_bytes]) + body
        blocks = _pieces(content, 126)
    else:
        content = bytes([len(body)]) + body
        blocks = [content[:10], *_pieces(content[10:], 16)]
    if form is None:
        return content
    return b"".join(block + radio_crc(block).to_bytes(2) for block in blocks)


def radio_crc(data: bytes) -> int:
    """Bit by bit, so that it shares no mistake with the decoder's table."""
    crc = 0
    for byte in data:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1) ^ 0x13D65 if crc & 0x8000 else crc << 1
    return crc ^ 0xFFFF


def _address(digits: str, device_type: int) -> bytes:
    return _MAKER + bytes.fromhex(digits)[::-1] + bytes([1, device_type])


def _pieces(data: bytes, size: int) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]


class _Message:
    """The transport layer, its security, and the fragments around it."""

    def __init__(self, address: bytes, options: MbusOptions) -> None:
        self.address = address
        self._options = options
        default_mode = 7 if options.keys else 0
        self.mode = default_mode if options.mode is None else options.mode
        if self.mode not in (0, 5, 7, 10):
            raise ValueError(f"{self.mode} is not one of the security modes 0, 5, 7 and 10")
        if self.mode and options.keys is None:
            raise ValueError(f"security mode {self.mode} needs a key")
        self._key = options.keys.aes_key if options.keys else b""
        counter = (options.counter or 0) % (1 << 32)
        self._counter = counter.to_bytes(4, "little")
        # A prime, so that the number moves on at any steady interval.
        default_number = counter % 251
        number = default_number if options.access_number is None else options.access_number
        self.access_number = number % 256

    def fragments(self, records: bytes) -> list[bytes]:
        message = self._transport(records)
        pieces = _pieces(message, min(self._options.fragment_bytes, _MAX_FRAGMENT_BYTES))
        is_fragmented = len(pieces) > 1
        if not is_fragmented and self.mode != 7:
            return pieces
        length = len(message).to_bytes(2, "little") if is_fragmented else b""
        counter = self._counter if self.mode == 7 else b""
        control = bytes([(0x40 if length else 0) | (0x25 if counter else 0)])
        mac = b""
        if self.mode == 7:
            mac = _cmac(self._derived_key(1), control + counter + length + message)[:_MAC_BYTES]
        fragments = []
        for number, piece in enumerate(pieces, 1):
            is_first = number == 1
            is_last = number == len(pieces)
            fields_by_flag = {
                0x2000: control if is_first else b"",
                0x0800: counter if is_first else b"",
                0x0400: mac if is_last else b"",
                0x1000: length if is_first else b"",
            }
            flags = sum(flag for flag, field in fields_by_flag.items() if field)
            flags |= 0 if is_last else 0x4000
            flags |= number if is_fragmented else 0
            fields = flags.to_bytes(2, "little") + b"".join(fields_by_flag.values())
            fragments.append(bytes([0x90, len(fields)]) + fields + piece)
        return fragments

    def _transport(self, records: bytes) -> bytes:
        options = self._options
        ci = b"\x7a"
        address = b""
        if options.link == "wired" or options.adapter_id:
            ci = b"\x72"
            address = self.address[2:6] + self.address[:2] + self.address[6:]
        start = bytes([self.access_number, 0])
        if self.mode == 0:
            return ci + address + start + bytes(2) + records + options.unencrypted
        if self.mode == 10:
            return ci + address + self._ccm(ci, start, records)
        return ci + address + start + self._cbc(records) + options.unencrypted

    def _cbc(self, records: bytes) -> bytes:
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        plain = _FILLER * 2 + records
        plain += _FILLER * (-len(plain) % 16)
        # 15 stands for all that follows.
        blocks = min(len(plain) // 16, 15)
        configuration = bytes([blocks << 4, self.mode])
        key = self._key
        vector = self.address + bytes([self.access_number]) * 8
        if self.mode == 7:
            configuration += b"\x10"
            key = self._derived_key(0)
            vector = bytes(16)
        encryptor = Cipher(algorithms.AES(key), modes.CBC(vector)).encryptor()
        return configuration + encryptor.update(plain)

    def _ccm(self, ci: bytes, start: bytes, records: bytes) -> bytes:
        from cryptography.hazmat.primitives.ciphers.aead import AESCCM

        unencrypted = self._options.unencrypted
        # With a counter, a derived key and a tag of 8 bytes. 255 stands for all that follows.
        header = start + bytes([min(len(records), 255), 0x2A, 0x10, 0x01])
        nonce = self.address + b"\0" + self._counter[::-1]
        cipher = AESCCM(self._derived_key(0), _MAC_BYTES)
        sealed = cipher.encrypt(nonce, records, ci + header + unencrypted)
        return header + self._counter + sealed[:-_MAC_BYTES] + unencrypted + sealed[-_MAC_BYTES:]

    def _derived_key(self, purpose: int) -> bytes:
        return _cmac(self._key, bytes([purpose]) + self._counter + self.address[2:6] + b"\7" * 7)


def _cmac(key: bytes, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import algorithms
    from cryptography.hazmat.primitives.cmac import CMAC

    mac = CMAC(algorithms.AES(key))
    mac.update(data)
    return mac.finalize()
