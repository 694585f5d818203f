"""Whether a capture holds P1 telegrams in the clear."""

import re

from vsmgw.formats.p1 import framing, hex_text

_DATA_LINE = re.compile(rb"[0-9F]\.[0-9F]{1,3}(?:[*&][0-9]{1,3})?\([^()\r\n]{0,99}\)")


def has_telegram(head: bytes) -> bool:
    """Whether it has an identification line and then a data line, as they are or in hex."""
    return _has_lines(head) or _has_lines(hex_text.telegram_bytes(head))


def _has_lines(head: bytes) -> bool:
    text = head.translate(framing.SEVEN_BITS)
    header = framing.HEADER.search(text)
    return header is not None and _DATA_LINE.search(text, header.end()) is not None
