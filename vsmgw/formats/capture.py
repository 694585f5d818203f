"""Captures: streams of one format, which is told from their content."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import tzinfo
from itertools import chain
from typing import Literal

import msgspec

from vsmgw.formats import firmware, json_reading, p1, sml
from vsmgw.formats.result import Decoded, InvalidError, Problem, Telegram
from vsmgw.metering.times import now_us

Format = Literal["SML", "P1", "JSON"]

# How far into a capture its first telegram may begin, and the size of one JSON document.
MAX_LOOKAHEAD_BYTES = 1 << 20

_JSON_START = re.compile(rb'\s*+(?:\[\s*+)?\{\s*+["}]')
_JSON_LINE = re.compile(rb'^[ \t]*+\{[ \t]*+"(?:[tT]ime|values|StatusSNS)"', re.M)
# A CR at the end of a chunk may yet get its LF.
_LINE_END = re.compile(rb"\r?\n|\r(?=[^\r\n])")
_P1_LINE = re.compile(rb"[0-9F]\.[0-9F]{1,3}(?:[*&][0-9]{1,3})?\([^()\r\n]{0,99}\)")
# A line of xxd, hexdump -C or od -tx1: an offset, the bytes, and perhaps the same as text.
_DUMP_START = re.compile(rb"0{6,8}:? {1,2}[0-9a-fA-F]{2}")
_DUMP_LINE = re.compile(rb"[0-9a-fA-F]{6,8}:? {1,2}((?:[0-9a-fA-F]{2}(?: (?! ))?)++)")


def detect(head: bytes) -> Format | None:
    """The format of a capture that begins with `head`, or None if that does not tell yet."""
    if sml.START in head:
        return "SML"
    if _JSON_START.match(head):
        return "JSON"
    text = head.translate(p1.SEVEN_BITS)
    if (header := p1.HEADER.search(text)) and _P1_LINE.search(text, header.end()):
        return "P1"
    if sml.HEX_START.search(head):
        return "SML"
    return "JSON" if _JSON_LINE.search(head) else None


def read(
    chunks: Iterable[bytes], zone: tzinfo, tasmota_keys: Mapping[str, firmware.Target] | None = None
) -> tuple[Format, Iterator[Decoded]]:
    """A capture's format and, lazily, its contents. Raises InvalidError if it has no format."""
    stream = _without_dump_columns(_without_byte_order_mark(iter(chunks)))
    head = b""
    for chunk in stream:
        head += chunk
        if found := detect(head):
            whole = chain([head], stream)
            if found != "JSON":
                return found, _frames(found, whole, zone)
            if not tasmota_keys:
                return found, _json(whole, _own_json)
            return found, _json(
                whole, lambda item: firmware.tasmota(tasmota_keys, item, zone, now_us())
            )
        if len(head) > MAX_LOOKAHEAD_BYTES:
            break
    if not head.strip():
        raise InvalidError("empty", "it is empty")
    raise InvalidError("junk", "no SML frame (binary or hex), P1 telegram or JSON reading found")


def _without_byte_order_mark(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Notepad and PowerShell put one before text, and may store it as UTF-16."""
    head = b""
    while len(head) < 16 and (chunk := next(chunks, None)) is not None:
        head += chunk
    # Line noise can begin with the same two bytes, but does not go on with a zero in each pair.
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and head[2:16].count(0) >= 5:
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
    for line in _lines(chunks):
        # hexdump -C has a wider gap in the middle, and bars around its text.
        line = line.partition(b"|")[0].replace(b"  ", b" ") if b":" not in line[:9] else line
        if match := _DUMP_LINE.match(line):
            yield bytes.fromhex(match[1].decode())


def _frames(found: Format, chunks: Iterator[bytes], zone: tzinfo) -> Iterator[Decoded]:
    decode = sml.decode if found == "SML" else p1.decode
    rest = b""
    for chunk in chunks:
        decoded = decode(rest + chunk, zone)
        rest = decoded.rest
        yield decoded
    if rest and found == "P1":
        # A telegram may still be waiting for a checksum, and none will come.
        decoded = decode(rest + b"\n\n", zone)
        rest = decoded.rest
        yield decoded
    if rest:
        yield Decoded(problems=[Problem("truncated", "the capture ends inside a frame", rest)])


def _own_json(item: bytes) -> Telegram:
    if b'"StatusSNS"' in item or (b'"Time"' in item and b'"values"' not in item):
        raise InvalidError(
            "bad_json", "this looks like Tasmota's: say what its keys mean with --map"
        )
    return Telegram(json_reading.decode(item), item)


def _json(chunks: Iterator[bytes], decode: Callable[[bytes], Telegram]) -> Iterator[Decoded]:
    """One reading a line, or one document over many lines: a reading or an array of them."""
    lines = enumerate(_lines(chunks), 1)
    held: list[tuple[int, bytes]] = []
    size = 0
    opening = b""
    for number, line in lines:
        held.append((number, line))
        opening = opening or line.lstrip()[:1]
        size += len(line) + 1
        # A whole object at the margin, outside an array, is no part of a larger document.
        if size > MAX_LOOKAHEAD_BYTES or (opening != b"[" and line[:1] == b"{" and _is_json(line)):
            break
    else:
        document = b"\n".join(line for _, line in held)
        if _is_json(document) or not any(_JSON_LINE.match(line) for _, line in held[1:]):
            yield _json_readings(document, "", decode)
            return
    for number, line in chain(held, lines):
        if line.strip():
            yield _json_readings(line, f"line {number}: ", decode)


def _is_json(data: bytes) -> bool:
    try:
        msgspec.json.decode(data, type=msgspec.Raw)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return False
    return True


def _lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A line that is too long comes out cut, just over the limit."""
    rest = b""
    for chunk in chunks:
        *lines, rest = _LINE_END.split(rest + chunk)
        yield from lines
        rest = rest[: MAX_LOOKAHEAD_BYTES + 1]
    yield rest


def _json_readings(document: bytes, place: str, decode: Callable[[bytes], Telegram]) -> Decoded:
    decoded = Decoded()
    if len(document) > MAX_LOOKAHEAD_BYTES:
        detail = f"{place}JSON of more than {MAX_LOOKAHEAD_BYTES} bytes: write one reading a line"
        decoded.problems.append(Problem("too_large", detail, document))
        return decoded
    items = {place: document}
    if document.lstrip().startswith(b"[") and _is_json(document):
        array = msgspec.json.decode(document, type=list[msgspec.Raw])
        items = {f"{place}item {number}: ": bytes(item) for number, item in enumerate(array, 1)}
    for where, item in items.items():
        try:
            decoded.telegrams.append(decode(item))
        except InvalidError as error:
            decoded.problems.append(Problem(error.cause, f"{where}{error}", item))
    return decoded
