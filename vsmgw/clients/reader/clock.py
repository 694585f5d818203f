"""When a frame was read, on a machine whose clock may be wrong.

A Raspberry Pi starts with the time at which it was switched off. So each frame is stamped by the
boot clock too, which nobody can set. The *offset* is the true time minus the boot clock. Once a
witness has shown it, it gives the true time of all frames of that boot, the earlier ones too.

The witnesses are the gateway and NTP, and `anchors` has the rules for when they disagree. A frame's
stored time is sent unchanged if it is within two seconds of what the anchors give.
"""

import ctypes
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from vsmgw import files
from vsmgw.clients.reader.anchors import (
    TOLERANCE_US,
    Anchor,
    Answer,
    after_answer,
    after_ntp,
    offset_at,
)
from vsmgw.clients.reader.console import Console
from vsmgw.metering.periods import MINUTE_US, SECOND_US
from vsmgw.metering.times import now_us

# How long a difference between the wall clock and the gateway counts as new.
_NEW_US = 60 * MINUTE_US
# Between frames that came together. More than 1, so that a correction for drift keeps them apart.
_STEP_US = 2
_MAX_BOOTS = 32
_MAX_ANCHORS = 32
# What adjtimex(2) returns while the clock is not synchronised, and room for its struct.
_TIME_ERROR = 5
_TIMEX_BYTES = 512


class Stamp(msgspec.Struct, frozen=True, array_like=True):
    """A moment, by both clocks."""

    time_us: int
    boot_id: bytes
    boot_us: int
    # Whether a witness had spoken by then.
    is_confirmed: bool


class SentTime(NamedTuple):
    time_us: int
    is_doubtful: bool


class Machine:
    """The clocks of this machine."""

    def __init__(self) -> None:
        try:
            text = Path("/proc/sys/kernel/random/boot_id").read_text()
            self.boot_id = bytes.fromhex(text.replace("-", ""))
        except (OSError, ValueError):
            # Each run then counts as a boot.
            self.boot_id = secrets.token_bytes(16)
        self._adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)

    def wall_us(self) -> int:
        return now_us()

    def boot_us(self) -> int:
        return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) // 1000

    def has_ntp(self) -> bool:
        if self._adjtimex is None:
            return False
        # With all fields zero, the call only asks.
        state: int = self._adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
        return 0 <= state < _TIME_ERROR


class ReaderClock:
    """Stamps frames as they are read, and gives the best time known when they are sent."""

    def __init__(self, path: Path, machine: Machine, console: Console) -> None:
        self._path = path
        self._machine = machine
        self._console = console
        self._lock = threading.Lock()
        self._boots = _load(path)
        self._latest = Stamp(0, b"", 0, False)
        self._answer: Answer | None = None
        self._new_until_us = 0

    def boot_us(self) -> int:
        return self._machine.boot_us()

    def now(self) -> Stamp:
        boot_us = self._machine.boot_us()
        time_us = self._machine.wall_us()
        anchors = self._anchors()
        if anchors:
            time_us = _corrected(time_us, boot_us + anchors[-1].offset_us)
        return Stamp(time_us, self._machine.boot_id, boot_us, bool(anchors))

    def unique(self, stamp: Stamp) -> Stamp:
        """The stamp for the next frame: later than the last, unless the clock was set back."""
        latest = self._latest
        if latest.boot_id and stamp.boot_us < latest.boot_us + _STEP_US:
            stamp = msgspec.structs.replace(stamp, boot_us=latest.boot_us + _STEP_US)
        if 0 < latest.time_us + _STEP_US - stamp.time_us <= TOLERANCE_US:
            stamp = msgspec.structs.replace(stamp, time_us=latest.time_us + _STEP_US)
        self._latest = stamp
        return stamp

    def time_to_send(self, stamp: Stamp) -> SentTime:
        if anchors := self._boots.get(stamp.boot_id.hex()):
            offset_us, is_doubtful = offset_at(anchors, stamp.boot_us)
        elif stamp.boot_id == self._machine.boot_id and not stamp.is_confirmed:
            # Whoever has set the clock since is likelier to be right than wrong.
            offset_us = self._wall_offset_us()
            is_doubtful = True
        else:
            return SentTime(stamp.time_us, not stamp.is_confirmed)
        time_us = _corrected(stamp.time_us, stamp.boot_us + offset_us)
        if time_us != stamp.time_us:
            text = "some frames were read by a wrong clock: they are sent with corrected times"
            self._console.say_once("corrected", text)
        return SentTime(time_us, is_doubtful)

    def hear_gateway(self, time_us: int, asked_us: int, answered_us: int) -> None:
        """The gateway's clock showed `time_us` between these two times of the boot clock."""
        self.hear_ntp()
        answer = Answer(
            boot_us=answered_us,
            offset_us=time_us - (asked_us + answered_us) // 2,
            margin_us=TOLERANCE_US + (answered_us - asked_us) // 2,
            wall_offset_us=self._wall_offset_us(),
            has_ntp=self._machine.has_ntp(),
        )
        with self._lock:
            self._save(after_answer(self._anchors(), answer))
        self._report(answer)
        self._answer = answer

    def hear_ntp(self) -> None:
        if self._machine.has_ntp():
            with self._lock:
                offset_us = self._wall_offset_us()
                self._save(after_ntp(self._anchors(), self._machine.boot_us(), offset_us))

    def is_unsettled(self) -> bool:
        """Whether the gateway should be asked again soon, since a clock may get corrected."""
        answer = self._answer
        if answer is None:
            return False
        ours = self._anchors()[-1]
        is_disputed = ours.is_doubtful or not answer.shows(ours.offset_us)
        was_stepped = abs(self._wall_offset_us() - answer.wall_offset_us) > TOLERANCE_US
        return is_disputed or was_stepped or self._machine.boot_us() < self._new_until_us

    def _report(self, answer: Answer) -> None:
        ours = self._anchors()[-1]
        if not answer.shows(ours.offset_us) or ours.is_doubtful:
            self._say_disputed(answer, ours)
            return
        self._console.resolve("dispute", "the time is no longer in dispute")
        if ours.is_jump and ours.boot_us == answer.boot_us:
            self._console.say("the time has jumped, and new frames get the new time")
        if answer.shows(answer.wall_offset_us):
            self._new_until_us = 0
        elif self._is_news(answer):
            self._new_until_us = answer.boot_us + _NEW_US
            difference = _difference(answer.wall_offset_us - answer.offset_us)
            self._console.say(
                f"this machine's clock is {difference} the gateway's, "
                "so frames get the gateway's time. Check NTP on both"
            )

    def _say_disputed(self, answer: Answer, ours: Anchor) -> None:
        if not self._is_news(answer):
            return
        if not answer.shows(ours.offset_us):
            difference = _difference(answer.offset_us - ours.offset_us)
            finding = f"the gateway's is {difference} the reader's. Frames keep the reader's"
        elif answer.has_ntp:
            finding = "NTP contradicts the gateway. Frames get the gateway's time"
        else:
            finding = "the gateway's has jumped. New frames get it"
        doubt = ", marked as doubtful" if ours.is_doubtful else ""
        self._new_until_us = answer.boot_us + _NEW_US
        self._console.say_once(
            "dispute", f"THE TIME IS IN DISPUTE: {finding}{doubt}. Check the clock on both machines"
        )

    def _is_news(self, answer: Answer) -> bool:
        """Whether either clock has moved since the answer before."""
        earlier = self._answer
        if earlier is None or not answer.shows(earlier.offset_us):
            return True
        return abs(answer.wall_offset_us - earlier.wall_offset_us) > TOLERANCE_US

    def _anchors(self) -> list[Anchor]:
        return self._boots.get(self._machine.boot_id.hex(), [])

    def _wall_offset_us(self) -> int:
        return self._machine.wall_us() - self._machine.boot_us()

    def _save(self, anchors: list[Anchor]) -> None:
        if anchors == self._anchors():
            return
        boots = self._boots | {self._machine.boot_id.hex(): anchors[-_MAX_ANCHORS:]}
        self._boots = dict(list(boots.items())[-_MAX_BOOTS:])
        # On a full disk, the anchors still serve this run.
        with suppress(OSError):
            files.replace(self._path, msgspec.json.encode(self._boots), files.PRIVATE)


def _load(path: Path) -> dict[str, list[Anchor]]:
    """Without the file, frames that no witness had confirmed are sent as doubtful."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=dict[str, list[Anchor]])
    except (OSError, ValueError):
        return {}


def _corrected(time_us: int, true_us: int) -> int:
    return time_us if abs(time_us - true_us) <= TOLERANCE_US else true_us


def _difference(ahead_us: int) -> str:
    direction = "ahead of" if ahead_us > 0 else "behind"
    return f"{abs(ahead_us) / SECOND_US:.0f} s {direction}"
