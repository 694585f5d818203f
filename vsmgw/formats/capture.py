"""Captures: recorded streams of one format, which is detected from their content."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from vsmgw.formats import FORMATS, JSON, firmware
from vsmgw.formats.format import Format, MeterContext
from vsmgw.formats.json import documents
from vsmgw.formats.result import Decoded, InvalidError, Telegram
from vsmgw.formats.text import split_lines
from vsmgw.metering.times import now_us

# How far into a capture its first telegram may begin.
MAX_LOOKAHEAD_BYTES = 1 << 20

# Enough to tell UTF-16, and the start of a dump.
_HEAD_BYTES = 16
# A line of xxd, hexdump -C or od -tx1: an offset, the bytes, and perhaps the same as text.
_DUMP_START = re.compile(rb"0{6,8}:? {1,2}[0-9a-fA-F]{2}")
_DUMP_LINE = re.compile(rb"[0-9a-fA-F]{6,8}:? {1,2}((?:[0-9a-fA-F]{2}(?: (?! ))?)++)")


def detect(head: bytes) -> Format | None:
    """The format of a capture that begins with `head`, or None if that does not tell yet."""
    for candidate in FORMATS:
        if candidate.decoder.detect(head):
            return candidate
    for candidate in FORMATS:
        if candidate.decoder.resembles(head):
            return candidate
    return None


def read(
    chunks: Iterable[bytes],
    meter: MeterContext,
    tasmota_keys: Mapping[str, firmware.Target] | None = None,
) -> tuple[Format, Iterator[Decoded]]:
    """A capture's format and, lazily, its contents. Raises InvalidError if it has no format.

    With `tasmota_keys`, JSON is read as Tasmota's messages.
    """
    stream = _without_dump_columns(_without_byte_order_mark(iter(chunks)))
    found, head = _read_until_detected(stream)
    whole = chain([head], stream)
    if found is JSON and tasmota_keys:

        def decode_item(item: bytes) -> Telegram:
            return firmware.tasmota(tasmota_keys, item, meter.zone, now_us())

        return found, documents.read(whole, decode_item)
    return found, found.decoder.read_capture(whole, meter)


def _read_until_detected(stream: Iterator[bytes]) -> tuple[Format, bytes]:
    """The format, and the bytes that were taken from the stream to detect it."""
    head = b""
    for chunk in stream:
        head += chunk
        if found := detect(head):
            return found, head
        if len(head) > MAX_LOOKAHEAD_BYTES:
            break
    if not head.strip():
        raise InvalidError("empty", "it is empty")
    names = ", ".join(each.name for each in FORMATS)
    raise InvalidError("junk", f"no telegram of a known format ({names}) found")


def _without_byte_order_mark(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Notepad and PowerShell put one before text, and may store it as UTF-16."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= _HEAD_BYTES:
            break
    has_utf16_mark = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Line noise can begin with the same two bytes, but does not go on with a zero in each pair.
    if has_utf16_mark and head[2:_HEAD_BYTES].count(0) >= 5:
        for text in codecs.iterdecode(chain([head], chunks), "utf-16", "replace"):
            yield text.encode()
    else:
        yield head.removeprefix(codecs.BOM_UTF8)
        yield from chunks


def _without_dump_columns(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A dump's offsets and its column of text would pass for hex digits."""
    head = next(chunks, b"")
    chunks = chain([head], chunks)
    if not _DUMP_START.match(head):
        yield from chunks
        return
    for line in split_lines(chunks, MAX_LOOKAHEAD_BYTES):
        is_xxd = b":" in line[:9]
        if not is_xxd:
            # hexdump -C has a wider gap in the middle, and bars around its text.
            before_text, _, _ = line.partition(b"|")
            line = before_text.replace(b"  ", b" ")
        if match := _DUMP_LINE.match(line):
            yield bytes.fromhex(match[1].decode())
