"""The lines that the radio receivers rtl_wmbus and rtl_433 print.

Both check a frame's CRCs and take them out. The frame gets them back here, in format A, so that
it is checked and has a clear end wherever it goes next.

What they print is the frame without CRCs, but not always with the length field to match:

| Receiver                    | Format  | Bytes, less the length field | So                      |
|-----------------------------|---------|------------------------------|-------------------------|
| both, at best               | A, B    | 1                            | it is right             |
| rtl_wmbus before 2021       | B       | -1, or -3 with two blocks    | L still counts the CRCs |
| rtl_433 up to 23.11         | A       | 5                            | the last CRC is left on |
| rtl_433 after 24.10         | B       | -1                           | L still counts the CRC  |
| rtl_433 24.10               | B       | -3                           | two bytes are lost      |
| rtl_433                     | B, long | -1 or -3                     | its blocks are garbled  |
"""

import re

from vsmgw.formats.mbus import crc, link
from vsmgw.formats.result import InvalidError

# Mode; CRCs hold; coding holds; time; two signal strengths; id; frame. -v adds a name in front.
_RTL_WMBUS = re.compile(rb"(?:\w{1,8};)?([TCS])1;([01]);[01];(?:[^;\r\n]{0,40};){4}0x(\w*+)")
# Its JSON has keys twice, and some versions print numbers that are no JSON.
_RTL_433 = re.compile(rb'"model" ?: ?"Wireless-MBus"')
_RTL_433_DATA = re.compile(rb'"data" ?: ?"(\w*+)"')
_MAX_ONE_BLOCK_LENGTH = crc.BLOCK_BYTES_B + 1
_MAX_CONTENT_BYTES = 256


def is_of_other_device(line: bytes) -> bool:
    """rtl_433 also hears weather stations and door bells."""
    return line.lstrip().startswith(b"{") and b'"model"' in line


def frame_in(line: bytes) -> bytes | None:
    """None if no receiver printed the line for a frame. Raises InvalidError if that is broken."""
    line = line.strip()
    if match := _RTL_WMBUS.match(line):
        return _from_rtl_wmbus(match)
    if line.startswith(b"{") and _RTL_433.search(line):
        return _from_rtl_433(line)
    return None


def _from_rtl_wmbus(match: re.Match[bytes]) -> bytes:
    mode, crcs_hold, digits = match.groups()
    if crcs_hold == b"0":
        raise InvalidError("checksum", "rtl_wmbus heard a frame with a wrong CRC")
    printed = _from_hex(digits)
    surplus = len(printed) - printed[0]
    surplus_of_format_b = -1 if printed[0] <= _MAX_ONE_BLOCK_LENGTH else -3
    if surplus == 1 or (mode == b"C" and surplus == surplus_of_format_b):
        return _with_crcs(printed)
    raise InvalidError("truncated", "a line of rtl_wmbus does not hold its whole frame")


def _from_rtl_433(line: bytes) -> bytes:
    match = _RTL_433_DATA.search(line)
    printed = _from_hex(match[1] if match else b"")
    surplus = len(printed) - printed[0]
    if surplus == 5:
        return _with_crcs(printed[: -crc.CRC_BYTES])
    if surplus == 1 or (surplus == -1 and printed[0] <= _MAX_ONE_BLOCK_LENGTH):
        return _with_crcs(printed)
    detail = "rtl_433 printed only part of a frame in format B: use rtl_wmbus for this meter"
    raise InvalidError("truncated", detail)


def _from_hex(digits: bytes) -> bytes:
    try:
        printed = bytes.fromhex(digits.decode())
    except ValueError:
        printed = b""
    if len(printed) < link.RADIO_HEADER_BYTES:
        raise InvalidError("truncated", "a receiver's line does not hold its whole frame")
    return printed


def _with_crcs(content: bytes) -> bytes:
    if len(content) > _MAX_CONTENT_BYTES:
        raise InvalidError("too_large", "a receiver's line holds more than a frame can")
    return crc.as_format_a(bytes([len(content) - 1]) + content[1:])
