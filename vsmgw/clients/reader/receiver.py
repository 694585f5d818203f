"""Sorts the frames of a radio receiver by meter. Other people's frames go no further than here."""

import time
from typing import NamedTuple

from vsmgw.clients.reader.console import counted
from vsmgw.clients.reader.framing import CONTEXT, Frame, Framer, decode, frames_of
from vsmgw.clients.reader.neighbours import Neighbours, without_bytes_if_broken
from vsmgw.clients.reader.radio_stream import RadioStream
from vsmgw.formats import format_named, radio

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
    """Frames what a radio receiver gives, for the meters whose radio ids it is given."""

    def __init__(self, radio_ids: dict[str, str]) -> None:
        self._format = format_named("mbus")
        self._meters = {radio_id: meter for meter, radio_id in radio_ids.items()}
        self._unheard = set(radio_ids)
        self._stream = RadioStream()
        # By sender, and at most one for each of our meters.
        self._unfinished: dict[str, _Unfinished] = {}
        self._latest_frame = b""
        self._latest_at = 0.0
        self._heard_frames = 0
        self._neighbours = Neighbours()

    def feed(self, data: bytes) -> list[Frame]:
        frames = self._abandon(heard_before=time.monotonic() - _MAX_FRAGMENT_GAP_S)
        return frames + self._sort_all(self._stream.feed(data))

    def pause(self) -> list[Frame]:
        return self._sort_all(self._stream.pause())

    def end(self) -> list[Frame]:
        return self._sort_all(self._stream.end()) + self._abandon(heard_before=float("inf"))

    def understood(self) -> int:
        return self._heard_frames

    def status(self) -> list[str]:
        parts = [str(self._neighbours)]
        if lines := self._stream.unreadable_lines:
            parts.append(f"{counted(lines, 'line')} without a sound frame")
        if unheard := sorted(self._unheard):
            names = ", ".join(unheard[:_MAX_NAMED_METERS])
            more = len(unheard) - _MAX_NAMED_METERS
            parts.append(
                f"not heard: {names} and {more} more" if more > 0 else f"not heard: {names}"
            )
        return parts

    def _sort_all(self, heard: list[bytes]) -> list[Frame]:
        return [frame for each in heard for frame in self._sort(each)]

    def _sort(self, frame: bytes) -> list[Frame]:
        ids = radio.radio_ids(frame)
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
            return [without_bytes_if_broken(each) for each in frames]
        self._neighbours.add(ids[-1])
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
        # An adapter's stray fragment may be a neighbour's.
        return [without_bytes_if_broken(each) for each in frames]
