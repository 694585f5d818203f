"""vsmgw's own JSON: one reading in each message, always with a time.

`reading` decodes one reading, and `documents` cuts a capture into readings.
"""

from collections.abc import Iterator

from vsmgw.formats.format import Decoder, MeterContext
from vsmgw.formats.json import documents, reading
from vsmgw.formats.result import Decoded, InvalidError, Problem, Telegram


class JsonDecoder(Decoder):
    """Decodes JSON readings. The gateway takes the faster `reading.to_body` to the same result."""

    def detect(self, head: bytes) -> bool:
        return documents.begins_document(head)

    def resembles(self, head: bytes) -> bool:
        return documents.has_reading_line(head)

    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        try:
            return Decoded([Telegram(reading.decode(data), data)])
        except InvalidError as error:
            return Decoded(problems=[Problem(error.cause, str(error), data)])

    def read_capture(self, chunks: Iterator[bytes], meter: MeterContext) -> Iterator[Decoded]:
        return documents.read(chunks, _captured_reading)


def _captured_reading(item: bytes) -> Telegram:
    is_tasmota = b'"StatusSNS"' in item or (b'"Time"' in item and b'"values"' not in item)
    if is_tasmota:
        detail = "this looks like Tasmota's: say what its keys mean with --map"
        raise InvalidError("bad_json", detail)
    return Telegram(reading.decode(item), item)
