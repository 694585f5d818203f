"""General-glo-ciphering: the AES-GCM envelope of DLMS push messages and of encrypted P1.

    DB 08  system title (8)  length  security control  frame counter (4)  content  tag (12)

The nonce is the system title and the frame counter. The security control says whether the content
is encrypted (0x20), has a tag (0x10), or both (0x30). The tag also covers the security control and
an authentication key.

An envelope on a bare line has no checksum, and a reader has no key. So `end_of` finds its end
without one: by its length, unless the next envelope begins before that.
"""

import re
from typing import NamedTuple

from vsmgw.formats.format import MeterKeys
from vsmgw.formats.result import InvalidError

# The Smarty P1 specification fixes this one for all of Luxembourg's meters.
LUXEMBOURG_AUTH_KEY = bytes.fromhex("00112233445566778899AABBCCDDEEFF")
# The longest real messages, Luxembourg's, have under 2 KiB.
MAX_MESSAGE_BYTES = 8192
MARK = b"\xdb\x08"

_AUTHENTICATED = 0x10
_ENCRYPTED = 0x20
_TAG_BYTES = 12
_KEY_BYTES = 16
# The mark and the system title, with which all of a meter's envelopes begin.
HEAD_BYTES = 10
# The security control and the frame counter.
_SECURITY_BYTES = 5
MAX_HEADER_BYTES = HEAD_BYTES + 3 + _SECURITY_BYTES

# The low bits of the security control name the suite. Suites 0 and 1 both use AES-128.
_SECURITY = rb"[\x10\x11\x20\x21\x30\x31]"
_HEADER = re.compile(
    rb"\xdb\x08(.{8})(?:([\x00-\x7f])|\x81(.)|\x82(..))(" + _SECURITY + rb")(.{4})", re.S
)
# A header with a maker's three letters, and a long length or a low counter. Random bytes have one
# about once in 300 GB.
_EVIDENT_HEADER = re.compile(
    rb"\xdb\x08[A-Z]{3}.{5}(?:(?:\x81.|\x82..)%b|[\x00-\x7f]%b\x00)" % (_SECURITY, _SECURITY), re.S
)


class Header(NamedTuple):
    """What an envelope says in clear. Its places are those in the data that it was read from."""

    system_title: bytes
    security: int
    counter: int
    start: int
    content_start: int
    end: int

    @property
    def has_tag(self) -> bool:
        return bool(self.security & _AUTHENTICATED)

    @property
    def is_encrypted(self) -> bool:
        return bool(self.security & _ENCRYPTED)


class Opened(NamedTuple):
    """An envelope's content, which is noise if the key is wrong."""

    content: bytes
    # The tag, if there is one and it holds.
    verified_tag: bytes | None


def header_at(data: bytes, start: int) -> Header | None:
    """None if no whole header of an envelope within the limit is there."""
    match = _HEADER.match(data, start)
    if match is None:
        return None
    length = int.from_bytes(match[2] or match[3] or match[4])
    end = match.start(5) + length
    header = Header(match[1], match[5][0], int.from_bytes(match[6]), start, match.end(), end)
    tag_bytes = _TAG_BYTES if header.has_tag else 0
    has_content = length > _SECURITY_BYTES + tag_bytes
    return header if has_content and end - start <= MAX_MESSAGE_BYTES else None


def may_become_header(data: bytes, start: int) -> bool:
    """Whether the data ends in what could be the first bytes of a header."""
    is_short = len(data) - start < MAX_HEADER_BYTES
    return is_short and MARK.startswith(data[start : start + len(MARK)])


def has_evident_header(data: bytes) -> bool:
    return _EVIDENT_HEADER.search(data) is not None


def end_of(header: Header, data: bytes, *, is_paused: bool) -> int | None:
    """Where an envelope in a stream ends, or None if more must come.

    That is before `header.end` if it has lost bytes, and the next envelope begins there.
    """
    head = data[header.start : header.start + HEAD_BYTES]
    after = header.start + 1
    same_meter = data.find(head, after, header.end + HEAD_BYTES - 1)
    limit = header.end if same_meter < 0 else same_meter
    other = _EVIDENT_HEADER.search(data, after, limit + MAX_HEADER_BYTES)
    end = min(limit, other.start()) if other else limit
    if end < header.end:
        return end
    if end > len(data):
        return None
    if is_paused and end == len(data):
        return end
    # Its last bytes may yet turn out to be the first of the next one.
    last_places = range(max(after, len(data) - HEAD_BYTES + 1), end)
    return None if any(head.startswith(data[at:]) for at in last_places) else end


def unseal(header: Header, data: bytes, keys: MeterKeys | None) -> Opened:
    """Decrypts, and checks the tag. Raises InvalidError if there is no key to try."""
    if keys is None:
        protection = "encrypted" if header.is_encrypted else "authenticated"
        raise InvalidError("no_key", f"no key: {_subject(header)} is {protection}, and none is set")
    if len(keys.aes_key) != _KEY_BYTES:
        raise InvalidError("wrong_key", f"wrong key: DLMS and P1 need one of {_KEY_BYTES} bytes")

    # A reader has no keys, and is spared the memory.
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    content_end = header.end - _TAG_BYTES if header.has_tag else header.end
    content = data[header.content_start : content_end]
    nonce = header.system_title + header.counter.to_bytes(4)
    mode = modes.GCM(nonce, min_tag_length=_TAG_BYTES)
    decryptor = Cipher(algorithms.AES(keys.aes_key), mode).decryptor()
    auth_key = keys.auth_key or LUXEMBOURG_AUTH_KEY
    decryptor.authenticate_additional_data(bytes([header.security]) + auth_key)
    if header.is_encrypted:
        content = decryptor.update(content)
    else:
        decryptor.authenticate_additional_data(content)
    if not header.has_tag:
        return Opened(content, None)
    tag = data[content_end : header.end]
    try:
        decryptor.finalize_with_tag(tag)
    except InvalidTag:
        return Opened(content, None)
    return Opened(content, tag)


def wrong_key(header: Header) -> InvalidError:
    """For a message that decrypts to noise."""
    detail = f"wrong key: {_subject(header)} decrypts to neither a DLMS list nor a P1 telegram"
    return InvalidError("wrong_key", detail)


def no_auth_key(header: Header) -> InvalidError:
    """For a message that reads well, and whose tag was tried with the default key alone."""
    detail = (
        f"no key for authentication: the MAC of {_subject(header)} does not hold with "
        "Luxembourg's fixed authentication key, so set the meter's own"
    )
    return InvalidError("no_key", detail)


def bad_mac(header: Header) -> InvalidError:
    """For a message that makes sense, although its tag fails."""
    # Content in clear makes sense with any key, so it does not show which one is wrong.
    suspect = "the authentication key" if header.is_encrypted else "one of the two keys"
    detail = f"bad MAC: {suspect} is not the meter's, or {_subject(header)} was altered"
    return InvalidError("bad_mac", detail)


def needs_tag(keys: MeterKeys | None) -> bool:
    """Anyone can take a tag off. An authentication key says that the meter always sends one."""
    return keys is not None and keys.auth_key is not None


def unprotected() -> InvalidError:
    """For a message that reads well, and lacks the tag that it needs."""
    detail = "the meter has an authentication key, but this message has no tag to prove it its own"
    return InvalidError("unprotected", detail)


def title_text(system_title: bytes) -> str:
    """The maker's three letters, and the rest in hex unless it is text too."""
    if system_title.isalnum():
        return system_title.decode()
    if system_title[:3].isalpha():
        return system_title[:3].decode() + system_title[3:].hex().upper()
    return system_title.hex().upper()


def _subject(header: Header) -> str:
    return f"a message from {title_text(header.system_title)}"
