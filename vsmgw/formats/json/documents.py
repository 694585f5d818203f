"""Cuts a capture of JSON into readings: one a line, or one document over many lines."""

import re
from collections.abc import Callable, Iterator
from itertools import chain

import msgspec

from vsmgw.formats.pasted import logs
from vsmgw.formats.result import Decoded, InvalidError, Problem, Telegram
from vsmgw.formats.text import split_lines

MAX_DOCUMENT_BYTES = 1 << 20

# Decodes one reading, or raises InvalidError.
DecodeItem = Callable[[bytes], Telegram]


def begins_document(head: bytes) -> bool:
    return re.match(rb'\s*+(?:\[\s*+)?\{\s*+["}]', head) is not None


def has_reading_line(text: bytes) -> bool:
    return re.search(rb'(?m)^[ \t]*+\{[ \t]*+"(?:[tT]ime|values|StatusSNS)"', text) is not None


def is_object(line: bytes) -> bool:
    return line.startswith(b"{") and _is_json(line)


def read(chunks: Iterator[bytes], decode_item: DecodeItem) -> Iterator[Decoded]:
    """Holds lines back until it is clear whether they are one document or a reading each."""
    lines = split_lines(chunks, MAX_DOCUMENT_BYTES)
    held: list[bytes] = []
    held_bytes = 0
    opening = b""
    for line in lines:
        held.append(line)
        held_bytes += len(line) + 1
        opening = opening or line.lstrip()[:1]
        # A whole object at the margin, outside an array, is no part of a larger document.
        stands_alone = opening != b"[" and is_object(line)
        if stands_alone or held_bytes > MAX_DOCUMENT_BYTES:
            break
    else:
        document = b"\n".join(held)
        if _is_json(document) or not any(has_reading_line(line) for line in held[1:]):
            yield _decode_document(document, "", decode_item)
            return
    for number, line in enumerate(chain(held, lines), 1):
        if line.strip() and not logs.is_comment(line):
            yield _decode_document(line, f"line {number}: ", decode_item)


def _is_json(data: bytes) -> bool:
    try:
        msgspec.json.decode(data, type=msgspec.Raw)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return False
    return True


def _decode_document(document: bytes, place: str, decode_item: DecodeItem) -> Decoded:
    """A reading, or an array of them. `place` goes before the detail of each problem."""
    decoded = Decoded()
    if len(document) > MAX_DOCUMENT_BYTES:
        detail = f"{place}JSON of more than {MAX_DOCUMENT_BYTES} bytes: write one reading a line"
        decoded.problems.append(Problem("too_large", detail, document))
        return decoded
    items = {place: document}
    if document.lstrip().startswith(b"[") and _is_json(document):
        array = msgspec.json.decode(document, type=list[msgspec.Raw])
        items = {f"{place}item {number}: ": bytes(item) for number, item in enumerate(array, 1)}
    for where, item in items.items():
        try:
            decoded.telegrams.append(decode_item(item))
        except InvalidError as error:
            decoded.problems.append(Problem(error.cause, f"{where}{error}", item))
    return decoded
