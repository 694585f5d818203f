"""Keeps other people's radio meters out of the spool."""

from vsmgw.clients.reader.console import Console, counted
from vsmgw.clients.reader.framing import Frame, Framer, StreamFramer
from vsmgw.formats import format_named, radio

_MAX_OTHER_METERS = 4096


class Neighbours:
    """Counts other people's frames and meters."""

    def __init__(self) -> None:
        self.frames = 0
        self._meters: set[str] = set()

    def add(self, radio_id: str) -> None:
        self.frames += 1
        if len(self._meters) < _MAX_OTHER_METERS:
            self._meters.add(radio_id)

    def __str__(self) -> str:
        meters = counted(len(self._meters), "other meter")
        if len(self._meters) == _MAX_OTHER_METERS:
            meters = f"{_MAX_OTHER_METERS} or more other meters"
        return f"{counted(self.frames, 'frame')} of {meters} ignored"


class OneMeterFramer(Framer):
    """Frames a stream that should be one meter's. Of radio meters, it keeps the first it hears."""

    def __init__(self, meter: str, console: Console) -> None:
        self._meter = meter
        self._console = console
        self._stream = StreamFramer(meter)
        self._mbus = format_named("mbus")
        self._radio_id: str | None = None
        self._neighbours = Neighbours()

    def feed(self, data: bytes) -> list[Frame]:
        return self._ours(self._stream.feed(data))

    def pause(self) -> list[Frame]:
        return self._ours(self._stream.pause())

    def end(self) -> list[Frame]:
        return self._ours(self._stream.end())

    def understood(self) -> int:
        return self._stream.understood()

    def is_inside_message(self) -> bool:
        return self._stream.is_inside_message()

    def status(self) -> list[str]:
        if not self._neighbours.frames:
            return []
        return [f"{self._neighbours}, and only {self._radio_id} kept"]

    def _ours(self, frames: list[Frame]) -> list[Frame]:
        kept = [frame for frame in frames if self._admit(frame)]
        if self._neighbours.frames:
            return [without_bytes_if_broken(frame) for frame in kept]
        return kept

    def _admit(self, frame: Frame) -> bool:
        if frame.is_broken or frame.format is not self._mbus:
            return True
        radio_id = radio.radio_id_of(frame.data)
        if self._radio_id is None:
            self._radio_id = radio_id
        if radio_id is None or radio_id == self._radio_id:
            return True
        self._neighbours.add(radio_id)
        self._console.say_once(
            "neighbours",
            f"{self._meter}: SEVERAL RADIO METERS ARE HEARD, and only the first, {self._radio_id}, "
            f"is kept. It may not be yours: choose with --meter {self._meter}=RADIO_ID",
        )
        return False


def without_bytes_if_broken(frame: Frame) -> Frame:
    """For a frame that may be a neighbour's. It is counted, and not kept."""
    return frame._replace(data=b"") if frame.is_broken else frame
