"""What a format declares, and what its decoder must do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from datetime import tzinfo
from functools import cached_property
from importlib import import_module

import msgspec

from vsmgw.formats.result import Decoded, Problem


class MeterKeys(msgspec.Struct, frozen=True):
    """The secrets that a meter's telegrams are protected with."""

    aes_key: bytes
    # Only DLMS and encrypted P1 have one. It goes into the tag.
    auth_key: bytes | None = None

    def __repr__(self) -> str:
        return "MeterKeys(...)"


class MeterContext(msgspec.Struct, frozen=True, kw_only=True):
    """What a decoder needs to know about the meter, besides the bytes that it sent."""

    # The zone of local times in its telegrams.
    zone: tzinfo
    keys: MeterKeys | None = None
    # The unit, such as kWh, of an energy register that comes without one.
    energy_unit: str | None = None
    # The eight digits by which it is known on the radio. Frames with others are not its own.
    radio_id: str | None = None
    # Its clock is wrong, so the gateway gives its readings the time at which they were read.
    ignores_clock: bool = False


class Decoder(ABC):
    """Turns one format's bytes into telegrams. It keeps no meter's state, so one serves all."""

    # Whether a meter never makes the same frame twice, because each has a counter in it. A frame
    # without a time is then stored once, however it comes again. Otherwise equal frames may be
    # true readings of a meter that stood still, and only MQTT's own resends are dropped.
    frames_are_unique = False

    @abstractmethod
    def detect(self, head: bytes) -> bool:
        """Whether a capture that begins with `head` is in this format, as each frame is."""

    def resembles(self, head: bytes) -> bool:
        """A weaker sign than `detect`. It counts only if no format detects the capture."""
        return False

    @abstractmethod
    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        """Decodes any piece of a meter's stream. Bad input is a `Problem`, never an exception.

        An unfinished frame at the end goes into `rest`, and comes back in front of the next piece.
        The decoder must bound its length.
        """

    def to_body(self, data: bytes) -> tuple[int | None, bytes] | None:
        """A shortcut that a format with unique frames may offer: the reading's time and body.

        It is only for exactly one frame, which `decode` would read for any meter, with no warning
        and no identity. With None, the caller uses `decode`.
        """
        return None

    def decode_at_pause(self, rest: bytes, meter: MeterContext) -> Decoded:
        """What becomes of `rest` where a message ends, or a serial line falls silent.

        That is where a frame without a mark at its end ends. Other frames may still go on.
        """
        return Decoded(rest=rest)

    def decode_whole(self, data: bytes, meter: MeterContext) -> Decoded:
        """Decodes bytes that nothing came before, and nothing will follow."""
        decoded = Decoded()
        for part in self.read_capture(iter([data]), meter):
            decoded.extend(part)
        return decoded

    def read_capture(self, chunks: Iterator[bytes], meter: MeterContext) -> Iterator[Decoded]:
        """Decodes a stream that has an end, such as a file."""
        rest = b""
        for chunk in chunks:
            decoded = self.decode(rest + chunk, meter)
            rest = decoded.rest
            yield decoded
        if rest:
            yield self.decode_last(rest, meter)

    def decode_last(self, rest: bytes, meter: MeterContext) -> Decoded:
        """What becomes of an unfinished frame when no more bytes will come."""
        return Decoded(problems=[Problem("truncated", "the capture ends inside a frame", rest)])


class Format:
    """A line of the registry: what a service knows of a format before it loads the decoder."""

    def __init__(self, name: str, topic: str, decoder_path: str, causes: tuple[str, ...]) -> None:
        self.name = name
        # Meters publish on meters/<id>/<topic>. Journals keep unfinished frames under it too.
        self.topic = topic
        # The causes that its problems can have. Each is a label of the metrics from the start.
        self.causes = causes
        self._decoder_path = decoder_path

    @cached_property
    def decoder(self) -> Decoder:
        """Imported on first use, so that a format costs nothing until a meter sends it."""
        module_name, class_name = self._decoder_path.split(":")
        decoder: Decoder = getattr(import_module(module_name), class_name)()
        return decoder

    def topic_of(self, meter: str) -> str:
        return f"meters/{meter}/{self.topic}"
