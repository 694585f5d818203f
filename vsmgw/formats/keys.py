"""A meter's key, as people copy it from a letter, a web page or a file."""

import re

KEY_BYTES = 16
# A key with 0x and a comma for each byte has 96 characters.
_MAX_TEXT_CHARS = 1024

# Web pages and word processors bring their own quotes, hyphens and invisible characters.
_QUOTES = "\"'`\u2018\u2019\u201c\u201d\u201e"
_SEPARATOR = re.compile(r"[\s:,\-\u00ad\u200b\u2010-\u2015\ufeff]+")
_HEX_PREFIX = re.compile(r"\A0[xX]")
_NOT_HEX = re.compile(r"[^0-9a-fA-F]")


def parse_key(text: str) -> bytes:
    """The 16 bytes of an AES-128 key. Raises ValueError, whose message never shows the key."""
    if len(text) > _MAX_TEXT_CHARS:
        raise ValueError(f"a key has {2 * KEY_BYTES} hex digits, and this is a long text")
    unquoted = text.replace("\ufeff", "").strip().strip(_QUOTES)
    digits = "".join(_HEX_PREFIX.sub("", group) for group in _SEPARATOR.split(unquoted))
    if not digits:
        raise ValueError("the key is empty")
    if stray := _NOT_HEX.search(digits):
        raise ValueError(
            f"a key has only the hex digits 0-9 and A-F, and its digit {stray.start() + 1} is none"
        )
    if len(digits) != 2 * KEY_BYTES:
        raise ValueError(f"a key has {2 * KEY_BYTES} hex digits, and this one has {len(digits)}")
    return bytes.fromhex(digits)
