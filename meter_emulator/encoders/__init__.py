"""A reading as the bytes that a meter sends."""

from meter_emulator.encoders.json_reading import encode_json
from meter_emulator.encoders.p1 import encode_p1
from meter_emulator.encoders.sml import encode_sml

__all__ = ["encode_json", "encode_p1", "encode_sml"]
