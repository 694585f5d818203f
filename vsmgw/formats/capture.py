"""Captures: recorded streams of one format, which is detected from their content."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from vsmgw.formats import FORMATS, JSON, detection, firmware
from vsmgw.formats.format import Format, MeterContext
from vsmgw.formats.json import documents
from vsmgw.formats.pasted.form import Form
from vsmgw.formats.result import Decoded, InvalidError, Telegram
from vsmgw.metering.times import now_us

# Enough to tell UTF-16.
_HEAD_BYTES = 16
# Its first line may be a comment in any script.
_TEXT = re.compile(r"#|//|[\s -\xff]{2}")


def detect(head: bytes) -> Format | None:
    """The format that a meter's first bytes look like, if any. `read` is surer, and slower."""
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
    stream = _without_byte_order_mark(iter(chunks))
    choice, head = detection.choose(stream, meter)
    if choice is None:
        if not head.strip():
            raise InvalidError("empty", "it is empty")
        names = ", ".join(each.name for each in FORMATS)
        raise InvalidError("junk", f"no telegram of a known format ({names}) found")
    found = choice.format
    whole = _recovered(choice.form(), chain([head], stream))
    if found is JSON and tasmota_keys:

        def decode_item(item: bytes) -> Telegram:
            return firmware.tasmota(tasmota_keys, item, meter.zone, now_us())

        return found, documents.read(whole, decode_item)
    return found, found.decoder.read_capture(whole, meter)


def _recovered(form: Form, chunks: Iterator[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        yield from form.feed(chunk)
    yield from form.finish()


def _without_byte_order_mark(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Notepad and PowerShell put one before text, and may store it as UTF-16."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= _HEAD_BYTES:
            break
    has_utf16_mark = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Line noise can begin with the same two bytes, but does not go on with text.
    if has_utf16_mark and _TEXT.match(head.decode("utf-16", "replace")):
        for text in codecs.iterdecode(chain([head], chunks), "utf-16", "replace"):
            yield text.encode()
    else:
        yield head.removeprefix(codecs.BOM_UTF8)
        yield from chunks
