"""Holds the machine's clock against other witnesses, so that a wrong one does no lasting harm.

Theory of operation

Every clock is kept as its offset from monotonic time, which no one can set. The *believed* time
starts from the last one that was stored, and follows the machine's clock while that runs evenly.
When the two part, by a step or across a restart, the machine's clock has made a *leap*. It may be
right: a site can be off for months, and a wrong clock gets corrected. A leap is believed

- when a meter's own time confirms a leap forward, or
- when the concentrator has had that time since before the leap, or
- after a probation in which neither the concentrator nor most of the readings speak against it.

The probation alone shows little, since the concentrator may be on the same machine. So a day must
pass before such a leap is *proven*. Until then, each use of the time takes the safe side:

| Use                      | Takes         | Which is                                      |
|--------------------------|---------------|-----------------------------------------------|
| Deleting by age          | `proven_us`   | the earliest time, without an unproven leap   |
| Issuing results          | `earliest_us` | the earliest time that any witness has        |
| Flagging `clock_ahead`   | `latest_us`   | the latest time that any witness has          |
| Stamping, and all else   | `now_us`      | the concentrator's if that speaks against a   |
|                          |               | leap, and otherwise the machine's             |

While `is_doubtful`, stamped readings are flagged and commands wait.
"""

from dataclasses import dataclass

from vsmgw.metering.periods import DAY_US, MINUTE_US, SECOND_US
from vsmgw.metering.plausibility import AHEAD_US
from vsmgw.metering.times import format_time
from vsmgw.service import logs
from vsmgw.service.clock import SYSTEM_CLOCK, Clock

# Clocks that are this close agree.
TOLERANCE_US = MINUTE_US
# NTP sets a clock well within this time after a boot.
PROBATION_US = 5 * MINUTE_US
_PROOF_US = DAY_US
# A restart after this long is no leap. It exceeds the time between two storings of the clock.
_RESTART_US = 15 * MINUTE_US
# A host is often off for this long, so such a leap raises no alarm by itself.
_USUAL_DOWNTIME_US = DAY_US
_CONCENTRATOR_REMEMBERED_US = 10 * MINUTE_US


@dataclass
class _Leap:
    """A leap that is not believed yet. Its times are monotonic."""

    began_us: int
    probation_ends_us: int
    # Across a restart, the believed time lacks however long the host was off.
    is_across_restart: bool = False
    # How many more readings have spoken for it than against it, in this probation.
    votes: int = 0


@dataclass
class _Concentrator:
    """What the concentrator last said of the time. `heard_us` and `since_us` are monotonic."""

    offset_us: int
    heard_us: int
    # Since when its clock has run evenly.
    since_us: int


class HostClock(Clock):
    """A gateway host's time. `stored_us` is what `stored_us()` last gave in an earlier run."""

    def __init__(self, stored_us: int | None, machine: Clock = SYSTEM_CLOCK) -> None:
        self._machine = machine
        self._monotonic_us = self._read_monotonic_us()
        self._machine_offset_us = machine.now_us() - self._monotonic_us
        self._believed_offset_us = self._machine_offset_us
        self._leap: _Leap | None = None
        if (
            stored_us is not None
            and not -TOLERANCE_US <= machine.now_us() - stored_us <= _RESTART_US
        ):
            self._believed_offset_us = stored_us - self._monotonic_us
            self._begin_leap().is_across_restart = True
        self._proven_offset_us = self._believed_offset_us
        # When the believed time counts as proven, while it does not yet.
        self._proof_due_us: int | None = None
        self._concentrator: _Concentrator | None = None
        # Whether anyone has confirmed the machine's clock since it last stepped.
        self._is_confirmed = False

    def now_us(self) -> int:
        self._look()
        correction_us = self._dissent_us() if self._leap else None
        return self._time_us(self._machine_offset_us if correction_us is None else correction_us)

    def earliest_us(self) -> int:
        self._look()
        offsets_us = [self._machine_offset_us]
        dissent_us = self._dissent_us()
        if dissent_us is None:
            offsets_us.append(self._believed_offset_us)
        elif self._leap or not self._is_confirmed:
            offsets_us.append(dissent_us)
        return self._time_us(min(offsets_us))

    def latest_us(self) -> int:
        self._look()
        offset_us = max(self._machine_offset_us, self._believed_offset_us)
        dissent_us = self._dissent_us()
        if dissent_us is not None:
            offset_us = max(offset_us, dissent_us)
        elif self._leap and self._leap.is_across_restart and self._leap_us() < 0:
            offset_us += _USUAL_DOWNTIME_US
        return self._time_us(offset_us)

    def proven_us(self) -> int:
        return min(self.earliest_us(), self.stored_us())

    def stored_us(self) -> int:
        """The time to hold the next start against."""
        self._look()
        return self._time_us(self._proven_offset_us)

    def is_doubtful(self) -> bool:
        self._look()
        dissent_us = self._dissent_us()
        if self._leap is None:
            return dissent_us is not None and not self._is_confirmed
        if dissent_us is not None:
            # The concentrator's time stands in, unless it is before one that has been.
            return dissent_us < self._believed_offset_us - TOLERANCE_US
        return not self._is_usual_downtime()

    def wants_witness(self) -> bool:
        is_disputed = self._dissent_us() is not None and not self._is_confirmed
        return is_disputed or self._leap is not None or self._proof_due_us is not None

    def hear_meter(self, time_us: int) -> None:
        offset_us = time_us - self._monotonic_us
        rival_us = self._dissent_us()
        if rival_us is None:
            rival_us = self._believed_offset_us if self._leap else self._proven_offset_us
        tolerance_us = min(AHEAD_US, abs(rival_us - self._machine_offset_us) // 2)
        lead_us = offset_us - self._machine_offset_us
        is_backward = self._leap is not None and self._leap_us() < 0
        if abs(lead_us) <= tolerance_us and not is_backward:
            self._is_confirmed = True
            self._prove("a meter has the same time")
        elif self._leap is None:
            return
        elif abs(lead_us) <= tolerance_us:
            # A meter that catches up passes through every earlier time, so one proves nothing.
            self._leap.votes += 1
        elif lead_us * self._leap_us() < 0 and offset_us > self._believed_offset_us - DAY_US:
            self._leap.votes -= 1

    def hear_concentrator(self, time_us: int) -> None:
        self._look()
        offset_us = time_us - self._monotonic_us
        before = self._concentrator
        since_us = self._monotonic_us
        if before is not None and _agree(before.offset_us, offset_us):
            since_us = before.since_us
        self._concentrator = _Concentrator(offset_us, self._monotonic_us, since_us)
        if _agree(offset_us, self._machine_offset_us):
            self._is_confirmed = True
            if self._leap is not None and since_us < self._leap.began_us:
                self._prove("the concentrator has the same time")

    def alarm(self) -> str | None:
        self._look()
        dissent_us = self._dissent_us()
        if dissent_us is not None:
            how_far = _how_far(self._machine_offset_us - dissent_us)
            return f"this machine's clock is {how_far} the concentrator's: set the wrong one"
        if self._leap is None or self._is_usual_downtime():
            return None
        known = format_time(self._time_us(self._believed_offset_us) // SECOND_US * SECOND_US)
        return (
            f"this machine's clock is {_how_far(self._leap_us())} the last known time, {known}: "
            "results and retention wait until it is corrected or confirmed"
        )

    def _read_monotonic_us(self) -> int:
        return round(self._machine.monotonic() * SECOND_US)

    def _time_us(self, offset_us: int) -> int:
        return self._monotonic_us + offset_us

    def _leap_us(self) -> int:
        return self._machine_offset_us - self._believed_offset_us

    def _is_usual_downtime(self) -> bool:
        is_across_restart = self._leap is not None and self._leap.is_across_restart
        return is_across_restart and 0 < self._leap_us() <= _USUAL_DOWNTIME_US

    def _dissent_us(self) -> int | None:
        """The concentrator's offset, if it has lately had another time than the machine."""
        concentrator = self._concentrator
        if concentrator is None or _agree(concentrator.offset_us, self._machine_offset_us):
            return None
        is_recent = self._monotonic_us - concentrator.heard_us < _CONCENTRATOR_REMEMBERED_US
        return concentrator.offset_us if is_recent else None

    def _look(self) -> None:
        """Reads both of the machine's clocks, and draws the conclusions."""
        self._monotonic_us = self._read_monotonic_us()
        offset_us = self._machine.now_us() - self._monotonic_us
        has_stepped = not _agree(offset_us, self._machine_offset_us)
        self._machine_offset_us = offset_us
        if has_stepped:
            self._is_confirmed = False
        if _agree(offset_us, self._believed_offset_us):
            self._believe("it is back at the known time")
            if self._proof_due_us is None or self._monotonic_us >= self._proof_due_us:
                self._prove("it has lasted")
        elif _agree(offset_us, self._proven_offset_us):
            self._prove("it is back at the proven time")
        elif has_stepped or self._leap is None:
            self._begin_leap()
        elif self._monotonic_us >= self._leap.probation_ends_us:
            self._end_probation(self._leap)

    def _begin_leap(self) -> _Leap:
        logs.warning("the clock has leapt", seconds=self._leap_us() // SECOND_US)
        self._leap = _Leap(self._monotonic_us, self._monotonic_us + PROBATION_US)
        return self._leap

    def _end_probation(self, leap: _Leap) -> None:
        if leap.votes < 0 or self._dissent_us() is not None:
            leap.votes = 0
            leap.probation_ends_us = self._monotonic_us + PROBATION_US
        elif self._is_usual_downtime() or self._machine_offset_us < self._proven_offset_us:
            self._prove("nothing speaks against it")
        else:
            self._believe("nothing speaks against it")
            self._proof_due_us = self._monotonic_us + _PROOF_US

    def _believe(self, reason: str) -> None:
        if self._leap is not None:
            logs.info("the clock is believed", detail=reason)
        self._leap = None
        self._believed_offset_us = self._machine_offset_us

    def _prove(self, reason: str) -> None:
        self._believe(reason)
        self._proven_offset_us = self._machine_offset_us
        self._proof_due_us = None


def _agree(one_us: int, other_us: int) -> bool:
    return abs(one_us - other_us) <= TOLERANCE_US


def _how_far(lead_us: int) -> str:
    size_us = abs(lead_us)
    if size_us >= 2 * DAY_US:
        amount = f"{size_us / DAY_US:.0f} days"
    elif size_us >= 100 * MINUTE_US:
        amount = f"{size_us / (60 * MINUTE_US):.1f} hours"
    else:
        amount = f"{size_us / MINUTE_US:.1f} minutes"
    return f"{amount} ahead of" if lead_us > 0 else f"{amount} behind"
