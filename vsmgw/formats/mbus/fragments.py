"""Gathers the fragments of messages, of which several meters' may be under way at once."""

import msgspec

from vsmgw.formats.mbus.afl import Afl
from vsmgw.formats.mbus.extended_link import ExtendedLink
from vsmgw.formats.mbus.link import Frame
from vsmgw.formats.result import Problem

# Of all unfinished messages together. It holds more values than a reading can.
MAX_HELD_BYTES = 8192


class Fragment(msgspec.Struct, frozen=True):
    """A frame and its lower layers. Most messages have just one."""

    frame: Frame
    extension: ExtendedLink
    afl: Afl


def frames_of(fragments: list[Fragment]) -> bytes:
    return b"".join([fragment.frame.raw for fragment in fragments])


class Reassembly:
    """The unfinished messages by sender, the oldest first."""

    def __init__(self, problems: list[Problem]) -> None:
        self._problems = problems
        self._held: dict[bytes, list[Fragment]] = {}
        self._held_bytes = 0

    def awaits(self, sender: bytes) -> bool:
        return sender in self._held

    def held_frames(self) -> bytes:
        return b"".join(map(frames_of, self._held.values()))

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
            self._problems.append(Problem("truncated", detail, frames_of([*held, fragment])))
            self._release(sender)
            return None
        if not fragment.afl.has_more:
            return [*self._release(sender), fragment]
        self._held.setdefault(sender, []).append(fragment)
        self._held_bytes += len(fragment.frame.raw)
        while self._held_bytes > MAX_HELD_BYTES:
            detail = f"unfinished messages take more than {MAX_HELD_BYTES} bytes"
            self._give_up(next(iter(self._held)), "too_large", detail)
        return None

    def give_up_all(self) -> None:
        for sender in list(self._held):
            self._give_up(sender, "truncated", "a message lacks its last fragment")

    def _give_up(self, sender: bytes, cause: str, detail: str) -> None:
        if held := self._release(sender):
            self._problems.append(Problem(cause, detail, frames_of(held)))

    def _release(self, sender: bytes) -> list[Fragment]:
        held = self._held.pop(sender, [])
        self._held_bytes -= len(frames_of(held))
        return held


def _follows(held: list[Fragment], fragment: Fragment) -> bool:
    if fragment.afl.number != len(held) + 1:
        return False
    before = held[-1].extension.access_number
    now = fragment.extension.access_number
    announces_mac = bool(int.from_bytes(held[0].afl.control) & 0x0F)
    if announces_mac or before is None or now is None:
        return True
    # Without a MAC, nothing else shows that the fragment is of a later message.
    return (now - before) % 256 <= 1
