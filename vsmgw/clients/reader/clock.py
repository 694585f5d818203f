"""When a frame was read, on a machine whose clock may be wrong.

A Raspberry Pi starts with the time at which it was switched off. So each frame is stamped by the
boot clock too, which nobody can set. The *offset* is the true time minus the boot clock. Once a
witness has shown it, it gives the true time of all frames of that boot, the earlier ones too.

The witnesses are the gateway, and NTP until the gateway has spoken. What one shows is saved as an
*anchor*, unless the latest anchor says the same. A frame's stored time is sent unchanged if it is
within two seconds of what the anchors give.
"""

import ctypes
import secrets
import threading
import time
from bisect import bisect_left
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from vsmgw import files
from vsmgw.clients.reader.console import Console
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import now_us

TOLERANCE_US = 2 * SECOND_US
# No crystal is off by more. A faster change of the offset is a jump, as of a paused machine.
_MAX_DRIFT = 200e-6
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


class _Anchor(msgspec.Struct, frozen=True):
    boot_us: int
    offset_us: int
    witness: str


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
            offset_us = _offset_at(anchors, stamp.boot_us)
        elif stamp.boot_id == self._machine.boot_id and not stamp.is_confirmed:
            # Whoever has set the clock since is likelier to be right than wrong.
            offset_us = self._wall_offset_us()
        else:
            return SentTime(stamp.time_us, not stamp.is_confirmed)
        time_us = _corrected(stamp.time_us, stamp.boot_us + offset_us)
        if time_us != stamp.time_us:
            text = "some frames were read by a wrong clock: they are sent with corrected times"
            self._console.say_once("corrected", text)
        return SentTime(time_us, is_doubtful=not anchors)

    def hear_gateway(self, time_us: int, asked_us: int, answered_us: int) -> None:
        """The gateway's clock showed `time_us` between these two times of the boot clock."""
        told_us = time_us - (asked_us + answered_us) // 2
        margin_us = TOLERANCE_US + (answered_us - asked_us) // 2
        wall_offset_us = self._wall_offset_us()
        ahead_us = wall_offset_us - told_us
        is_wall_right = abs(ahead_us) <= margin_us
        with self._lock:
            anchors = [each for each in self._anchors() if each.witness == "gateway"]
            if not anchors or abs(anchors[-1].offset_us - told_us) > margin_us:
                offset_us = wall_offset_us if is_wall_right else told_us
                self._save([*anchors, _Anchor(answered_us, offset_us, "gateway")])
        if not is_wall_right:
            direction = "ahead of" if ahead_us > 0 else "behind"
            self._console.say_once(
                "clock",
                f"this machine's clock is {abs(ahead_us) / SECOND_US:.0f} s {direction} the "
                "gateway's, so frames get the gateway's time. Check NTP on both",
            )

    def hear_ntp(self) -> None:
        with self._lock:
            anchors = self._anchors()
            has_heard_gateway = any(each.witness == "gateway" for each in anchors)
            if has_heard_gateway or not self._machine.has_ntp():
                return
            offset_us = self._wall_offset_us()
            if not anchors or abs(anchors[-1].offset_us - offset_us) > TOLERANCE_US:
                self._save([*anchors, _Anchor(self._machine.boot_us(), offset_us, "ntp")])

    def _anchors(self) -> list[_Anchor]:
        return self._boots.get(self._machine.boot_id.hex(), [])

    def _wall_offset_us(self) -> int:
        return self._machine.wall_us() - self._machine.boot_us()

    def _save(self, anchors: list[_Anchor]) -> None:
        boots = self._boots | {self._machine.boot_id.hex(): anchors[-_MAX_ANCHORS:]}
        self._boots = dict(list(boots.items())[-_MAX_BOOTS:])
        # On a full disk, the anchors still serve this run.
        with suppress(OSError):
            files.replace(self._path, msgspec.json.encode(self._boots), files.PRIVATE)


def _load(path: Path) -> dict[str, list[_Anchor]]:
    """Without the file, frames that no witness had confirmed are sent as doubtful."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=dict[str, list[_Anchor]])
    except (OSError, ValueError):
        return {}


def _corrected(time_us: int, true_us: int) -> int:
    return time_us if abs(time_us - true_us) <= TOLERANCE_US else true_us


def _offset_at(anchors: list[_Anchor], boot_us: int) -> int:
    """Drift between two anchors is spread evenly. After a jump, the later anchor holds."""
    place = bisect_left(anchors, boot_us, key=lambda anchor: anchor.boot_us)
    if place == len(anchors):
        return anchors[-1].offset_us
    after = anchors[place]
    if place == 0:
        return after.offset_us
    before = anchors[place - 1]
    change_us = after.offset_us - before.offset_us
    between_us = after.boot_us - before.boot_us
    if abs(change_us) > _MAX_DRIFT * between_us:
        return after.offset_us
    return before.offset_us + change_us * (boot_us - before.boot_us) // between_us
