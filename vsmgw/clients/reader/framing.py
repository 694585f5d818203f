"""Cuts a meter's stream into frames, with the gateway's own decoders but without keys.

A frame is *whole* if its framing and checksum hold, whether or not it gives a reading here: the
gateway knows keys and settings that the reader does not. All else is *broken*.

Noise can look like the start of any format. So the bytes since the last whole frame are kept, and
while they give only problems, the other formats are tried on them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple
from zoneinfo import ZoneInfo

from vsmgw.errors import InputError
from vsmgw.formats import FORMATS, JSON, capture, radio
from vsmgw.formats.format import Format, MeterContext
from vsmgw.formats.result import KEY_CAUSES, Decoded, Problem
from vsmgw.metering.reading import Reading

_BROKEN_CAUSES = ("junk", "truncated", "checksum", "too_large")
# A frame's own time is only used for thinning, and every zone has the same quarter-hours.
CONTEXT = MeterContext(zone=ZoneInfo("Europe/Berlin"))

# JSON is no stream of frames.
_FORMATS = [each for each in FORMATS if each is not JSON]
_MAX_UNCLAIMED_BYTES = 32 << 10
# The search is repeated when the bytes have grown by this share, which keeps its work linear.
_SEARCH_GROWTH = 1 / 8


class Frame(NamedTuple):
    """What will be one message to the gateway. It has either a reading or a problem."""

    meter: str
    format: Format
    data: bytes
    reading: Reading | None = None
    problem: Problem | None = None
    is_broken: bool = False


class Framer(ABC):
    """Turns the bytes of a source into frames."""

    @abstractmethod
    def feed(self, data: bytes) -> list[Frame]: ...

    @abstractmethod
    def pause(self) -> list[Frame]:
        """The source has fallen silent."""

    @abstractmethod
    def end(self) -> list[Frame]:
        """The source has broken off. Nothing that came so far joins what comes later."""

    @abstractmethod
    def understood(self) -> int:
        """A count that rises whenever the source gives something that makes sense."""

    def is_inside_message(self) -> bool:
        """Whether the sound beginning of a message waits for its other frames."""
        return False

    def status(self) -> list[str]:
        """What it has to add to the status line."""
        return []


class StreamFramer(Framer):
    """Frames the stream of one meter, in whichever format it turns out to be."""

    def __init__(self, meter: str) -> None:
        self._meter = meter
        self._format: Format | None = None
        self._whole_frames = 0
        self._begin()

    def _begin(self) -> None:
        self._rest = b""
        self._unclaimed = b""
        self._unsearched_bytes = 0
        # Whether the format has given a whole frame since the last break, and no problem after it.
        self._is_in_step = False
        self._has_had_frame = False

    def feed(self, data: bytes) -> list[Frame]:
        self._unclaimed = self._unclaimed[-_MAX_UNCLAIMED_BYTES:] + data
        self._unsearched_bytes += len(data)
        if not self._is_in_step and radio.is_from_receiver(self._unclaimed):
            raise InputError(
                "these are a radio receiver's lines, which have other people's meters too: "
                f"add --meter {self._meter}=RADIO_ID, with the eight digits on your meter"
            )
        frames = []
        if self._format is not None:
            frames = self._frames(self._format.decoder.decode(self._rest + data, CONTEXT))
        if self._unsearched_bytes >= _SEARCH_GROWTH * len(self._unclaimed):
            frames += self._search(is_paused=False)
        return frames

    def pause(self) -> list[Frame]:
        frames = []
        if self._format is not None and self._rest:
            frames = self._frames(self._format.decoder.decode_at_pause(self._rest, CONTEXT))
        return frames + self._search(is_paused=True)

    def end(self) -> list[Frame]:
        frames = self.pause()
        if self._format is not None and self._rest:
            frames += self._frames(self._format.decoder.decode_last(self._rest, CONTEXT))
        self._begin()
        return frames

    def understood(self) -> int:
        return self._whole_frames

    def is_inside_message(self) -> bool:
        return self._format is not None and self._format.decoder.detect(self._rest)

    def _search(self, *, is_paused: bool) -> list[Frame]:
        """Changes to a format in which the unclaimed bytes hold a message."""
        if self._is_in_step or not self._unclaimed:
            return []
        self._unsearched_bytes = 0
        head = self._unclaimed
        for candidate in _FORMATS:
            decoder = candidate.decoder
            if candidate is not self._format and (decoder.detect(head) or decoder.resembles(head)):
                decoded = decode(candidate, head, is_paused=is_paused)
                if decoded.telegrams or any(each.cause in KEY_CAUSES for each in decoded.problems):
                    self._format = candidate
                    return self._frames(decoded)
        if self._whole_frames == 0:
            # Its frames may all be broken, or need a setting that only the gateway has.
            likely = capture.detect(head)
            if likely is not None and likely not in (JSON, self._format):
                self._format = likely
                return self._frames(decode(likely, head, is_paused=is_paused))
        return []

    def _frames(self, decoded: Decoded) -> list[Frame]:
        assert self._format is not None
        self._rest = decoded.rest
        frames = []
        for frame in frames_of(self._meter, self._format, decoded, self._unclaimed):
            self._is_in_step = not frame.is_broken
            if self._is_in_step:
                self._has_had_frame = True
                self._whole_frames += 1
                self._unclaimed = decoded.rest
            # Listening nearly always begins inside a frame, which is nobody's fault.
            is_lead_in = frame.problem and frame.problem.cause == "junk" and not self._has_had_frame
            if not is_lead_in:
                frames.append(frame)
        return frames


def frames_of(meter: str, meter_format: Format, decoded: Decoded, data: bytes) -> list[Frame]:
    """The telegrams and the problems, in the order that they have in `data`."""
    good = [Frame(meter, meter_format, each.frame, each.reading) for each in decoded.telegrams]
    bad = [
        Frame(meter, meter_format, each.data, None, each, _is_broken(meter_format, each))
        for each in decoded.problems
    ]
    if not good or not bad:
        return good or bad
    placed = [*_with_places(bad, data), *_with_places(good, data)]
    return [frame for _, frame in sorted(placed, key=lambda pair: pair[0])]


def _is_broken(meter_format: Format, problem: Problem) -> bool:
    if problem.cause in KEY_CAUSES:
        return False
    if problem.cause in _BROKEN_CAUSES:
        return True
    # Noise can pass for a frame that has no checksum, and two formats share M-Bus's frames.
    decoder = meter_format.decoder
    return not decoder.detect(problem.data) and not decoder.resembles(problem.data)


def _with_places(frames: list[Frame], data: bytes) -> Iterable[tuple[int, Frame]]:
    """One that is not found, as in hex text, stays behind the one before it."""
    place = 0
    for frame in frames:
        found = data.find(frame.data, place)
        if found >= 0:
            place = found + len(frame.data)
        yield place, frame


def decode(meter_format: Format, data: bytes, *, is_paused: bool) -> Decoded:
    decoded = meter_format.decoder.decode(data, CONTEXT)
    if is_paused and decoded.rest:
        decoded.extend(meter_format.decoder.decode_at_pause(decoded.rest, CONTEXT))
    return decoded
