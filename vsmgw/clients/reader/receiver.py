"""Sorts the lines of a radio receiver by meter. Other people's frames go no further than here."""

import time
from typing import NamedTuple

from vsmgw.clients.reader.framing import CONTEXT, Frame, Framer, decode, frames_of
from vsmgw.formats import format_named, radio

# A frame has at most 290 bytes, and rtl_433 prints its decoded values too.
MAX_LINE_BYTES = 16 << 10
_MAX_OTHER_METERS = 4096
# A message's fragments follow each other within seconds.
_MAX_FRAGMENT_GAP_S = 60
_MAX_NAMED_METERS = 10
# rtl_wmbus has two demodulators, and prints a frame twice if both have heard it.
_ECHO_S = 1


class _Unfinished(NamedTuple):
    """The fragments that a sender has sent of one message."""

    meter: str
    fragments: bytes
    heard_at: float


class ReceiverFramer(Framer):
    """Frames what rtl_wmbus or rtl_433 prints, for the meters whose radio ids it is given."""

    def __init__(self, radio_ids: dict[str, str]) -> None:
        self._format = format_named("mbus")
        self._meters = {radio_id: meter for meter, radio_id in radio_ids.items()}
        self._unheard = set(radio_ids)
        self._open_line = b""
        # By sender, and at most one for each of our meters.
        self._unfinished: dict[str, _Unfinished] = {}
        self._latest_frame = b""
        self._latest_at = 0.0
        self._heard_frames = 0
        self._other_frames = 0
        self._other_meters: set[str] = set()
        self._unreadable_lines = 0

    def feed(self, data: bytes) -> list[Frame]:
        *lines, self._open_line = (self._open_line + data).replace(b"\r", b"\n").split(b"\n")
        self._open_line = self._open_line[: MAX_LINE_BYTES + 1]
        frames = self._abandon(heard_before=time.monotonic() - _MAX_FRAGMENT_GAP_S)
        for line in lines:
            if line.strip():
                frames += self._take_line(line)
        return frames

    def pause(self) -> list[Frame]:
        return []

    def end(self) -> list[Frame]:
        return self.feed(b"\n") + self._abandon(heard_before=float("inf"))

    def understood(self) -> int:
        return self._heard_frames

    def status(self) -> list[str]:
        count = len(self._other_meters)
        others = f"{count} or more" if count == _MAX_OTHER_METERS else str(count)
        parts = [f"{self._other_frames} frames of {others} other meters ignored"]
        if self._unreadable_lines:
            parts.append(f"{self._unreadable_lines} lines without a sound frame")
        if unheard := sorted(self._unheard):
            names = ", ".join(unheard[:_MAX_NAMED_METERS])
            more = len(unheard) - _MAX_NAMED_METERS
            parts.append(
                f"not heard: {names} and {more} more" if more > 0 else f"not heard: {names}"
            )
        return parts

    def _take_line(self, line: bytes) -> list[Frame]:
        frame = radio.frame_in(line) if len(line) <= MAX_LINE_BYTES else None
        ids = radio.radio_ids(frame) if frame else ()
        if frame is None or not ids:
            # Nobody can tell whose it was.
            self._unreadable_lines += 1
            return []
        if frame == self._latest_frame and time.monotonic() - self._latest_at < _ECHO_S:
            return []
        self._latest_frame = frame
        self._latest_at = time.monotonic()
        self._heard_frames += 1
        sender = ids[0]
        # An adapter sends under its own id, and names the meter in a message's first frame.
        for radio_id in reversed(ids):
            if radio_id in self._meters:
                return self._take_frame(self._meters[radio_id], sender, frame)
        if sender in self._unfinished and len(ids) == 1:
            frames = self._take_frame(self._unfinished[sender].meter, sender, frame)
            return [_without_bytes_if_broken(each) for each in frames]
        self._other_frames += 1
        if len(self._other_meters) < _MAX_OTHER_METERS:
            self._other_meters.add(ids[-1])
        return self._give_up(sender) if sender in self._unfinished else []

    def _take_frame(self, meter: str, sender: str, frame: bytes) -> list[Frame]:
        self._unheard.discard(meter)
        frames = []
        earlier = self._unfinished.get(sender)
        if earlier is not None and earlier.meter == meter:
            frame = self._unfinished.pop(sender).fragments + frame
        elif earlier is not None:
            frames += self._give_up(sender)
        decoded = decode(self._format, frame, is_paused=True)
        if decoded.rest:
            for other in [key for key, each in self._unfinished.items() if each.meter == meter]:
                frames += self._give_up(other)
            self._unfinished[sender] = _Unfinished(meter, decoded.rest, time.monotonic())
        return frames + frames_of(meter, self._format, decoded, frame)

    def _abandon(self, heard_before: float) -> list[Frame]:
        stale = [key for key, each in self._unfinished.items() if each.heard_at < heard_before]
        return [frame for sender in stale for frame in self._give_up(sender)]

    def _give_up(self, sender: str) -> list[Frame]:
        meter, fragments, _ = self._unfinished.pop(sender)
        decoded = self._format.decoder.decode_last(fragments, CONTEXT)
        frames = frames_of(meter, self._format, decoded, fragments)
        if sender in self._meters:
            return frames
        return [_without_bytes_if_broken(each) for each in frames]


def _without_bytes_if_broken(frame: Frame) -> Frame:
    """An adapter's stray fragment may be a neighbour's. It is counted, and not kept."""
    return frame._replace(data=b"") if frame.is_broken else frame
