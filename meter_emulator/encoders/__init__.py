"""A reading as the bytes that a meter sends."""

from collections.abc import Callable
from datetime import tzinfo

from meter_emulator.encoders.json_reading import encode_json
from meter_emulator.encoders.p1 import encode_p1
from meter_emulator.encoders.sml import encode_sml
from vsmgw.metering.reading import Reading

__all__ = ["ENCODERS", "encode_json", "encode_p1", "encode_sml"]


def _encode_numbered_sml(reading: Reading, _zone: tzinfo) -> bytes:
    return encode_sml(reading, sequence=(reading.time_us or 0) // 1_000_000)


# By the format's name. A format without an encoder can still be replayed from a capture.
ENCODERS: dict[str, Callable[[Reading, tzinfo], bytes]] = {
    "json": lambda reading, _zone: encode_json(reading),
    "sml": _encode_numbered_sml,
    "p1": encode_p1,
}
