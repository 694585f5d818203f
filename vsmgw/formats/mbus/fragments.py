"""Gathers the fragments of messages, of which several meters' may be under way at once.

A decoder has no clock, so a message's wait is counted in the other messages that end meanwhile.
Between two calls, only bytes are kept. So the count follows the message's frames as a *wait mark*:
a frame like a wired master's, which is passed over wherever else it turns up.
"""

from collections.abc import Callable

import msgspec

from vsmgw.formats.mbus import link
from vsmgw.formats.mbus.afl import Afl
from vsmgw.formats.mbus.extended_link import ExtendedLink
from vsmgw.formats.mbus.link import Frame
from vsmgw.formats.result import Problem

# Of all unfinished messages together. It holds more values than a reading can.
MAX_HELD_BYTES = 3072
MAX_HELD_MESSAGES = 8
# How many other messages may end between two fragments of one.
MAX_WAIT = 32

# The C and A fields of a broadcast. The payload is a maker's own CI field, a word, and the count.
_MARK_FIELDS = b"\x53\xff"
_MARK_PAYLOAD = b"\xa0wait"


class Fragment(msgspec.Struct, frozen=True):
    """A frame and its lower layers. Most messages have just one."""

    frame: Frame
    extension: ExtendedLink
    afl: Afl


def frames_of(fragments: list[Fragment]) -> bytes:
    return b"".join([fragment.frame.raw for fragment in fragments])


class Reassembly:
    """The unfinished messages by sender, the oldest first."""

    def __init__(self, report: Callable[[Problem], None]) -> None:
        self._report = report
        self._held: dict[bytes, list[Fragment]] = {}
        self._waits: dict[bytes, int] = {}
        self._held_bytes = 0

    def awaits(self, sender: bytes) -> bool:
        return sender in self._held

    def held_frames(self) -> bytes:
        return b"".join(
            frames_of(held) + _wait_mark(self._waits[sender]) for sender, held in self._held.items()
        )

    def restore_wait(self, frame: Frame) -> None:
        """Takes the count from a wait mark. Any other frame has no effect."""
        if self._held and frame.payload[:-1] == _MARK_PAYLOAD:
            self._waits[next(reversed(self._held))] = frame.payload[-1]

    def add(self, fragment: Fragment) -> list[Fragment] | None:
        """The fragments of the message that this one finishes, if it does."""
        sender = fragment.frame.sender
        held = self._held.get(sender, [])
        number = fragment.afl.number
        # A repeater's copy, or the same frame heard twice.
        if 0 < number <= len(held) and held[number - 1].afl == fragment.afl:
            return None
        if fragment.afl.is_first:
            self._give_up(sender, "truncated", "a message lacks its last fragment")
            held = []
        elif not _follows(held, fragment):
            detail = f"a fragment before number {number} of a message is missing"
            self._report(Problem("truncated", detail, frames_of([*held, fragment])))
            self._release(sender)
            return None
        if not fragment.afl.has_more:
            whole = [*self._release(sender), fragment]
            self._count_waits()
            return whole
        self._hold(fragment)
        return None

    def give_up_all(self) -> None:
        for sender in list(self._held):
            self._give_up(sender, "truncated", "a message lacks its last fragment")

    def _hold(self, fragment: Fragment) -> None:
        sender = fragment.frame.sender
        self._held.setdefault(sender, []).append(fragment)
        self._waits[sender] = 0
        self._held_bytes += len(fragment.frame.raw)
        while self._held_bytes > MAX_HELD_BYTES or len(self._held) > MAX_HELD_MESSAGES:
            detail = f"over {MAX_HELD_MESSAGES} messages or {MAX_HELD_BYTES} bytes are unfinished"
            self._give_up(next(iter(self._held)), "too_large", detail)

    def _count_waits(self) -> None:
        for sender in list(self._held):
            self._waits[sender] += 1
            if self._waits[sender] > MAX_WAIT:
                self._give_up(sender, "truncated", "a message lacks its last fragment")

    def _give_up(self, sender: bytes, cause: str, detail: str) -> None:
        if held := self._release(sender):
            self._report(Problem(cause, detail, frames_of(held)))

    def _release(self, sender: bytes) -> list[Fragment]:
        held = self._held.pop(sender, [])
        self._waits.pop(sender, None)
        self._held_bytes -= len(frames_of(held))
        return held


def _wait_mark(wait: int) -> bytes:
    return link.as_wired(_MARK_FIELDS + _MARK_PAYLOAD + bytes([wait])) if wait else b""


def _follows(held: list[Fragment], fragment: Fragment) -> bool:
    if fragment.afl.number != len(held) + 1:
        return False
    before = held[-1].extension.access_number
    now = fragment.extension.access_number
    if held[0].afl.mac_type or before is None or now is None:
        return True
    # Without a MAC, nothing else shows that the fragment is of a later message.
    return (now - before) % 256 <= 1
