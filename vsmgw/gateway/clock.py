"""Holds the machine's clock against other witnesses, so that a wrong one does no lasting harm.

Theory of operation

Every clock is kept as its offset from monotonic time, which no one can set. The *believed* time
starts from the last one that was stored, and follows the machine's clock while that runs evenly.
When the two part, by a step or across a restart, the machine's clock has made a *leap*. It may be
right: a site can be off for months, and a wrong clock gets corrected. While the concentrator
*stands in*, with another time that is more likely, a leap is not believed. Otherwise it is

- when it is a leap forward, and no fewer meters have the new time than an earlier one, or
- when the concentrator has had the new time since before the leap, or
- after a probation in which most meters do not speak against it.

A meter's reader may share the machine's clock, and so may the concentrator. So a leap is *proven*
only after a further wait, in which the meters can still overturn it. Each use of the time takes
the safe side:

| Use                      | Takes         | Which is                                      |
|--------------------------|---------------|-----------------------------------------------|
| Deleting by age          | `proven_us`   | the earliest time, without an unproven leap   |
| Issuing results          | `earliest_us` | the earliest time that any witness has        |
| Flagging `clock_ahead`   | `latest_us`   | the latest time that any witness has          |
| Stamping, and all else   | `now_us`      | the concentrator's while that stands in, and  |
|                          |               | otherwise the machine's                       |

While `is_doubtful`, stamped readings are flagged and commands wait.
"""

from dataclasses import dataclass

import msgspec

from vsmgw.metering.periods import DAY_US, HOUR_US, MINUTE_US, SECOND_US
from vsmgw.metering.plausibility import AHEAD_US
from vsmgw.metering.times import format_time
from vsmgw.service import logs
from vsmgw.service.clock import SYSTEM_CLOCK, Clock

# Clocks that are this close agree.
AGREEMENT_US = MINUTE_US
# Even a meter that reports each quarter-hour has its say in this time.
PROBATION_US = 20 * MINUTE_US
# A restart after this long is no leap. It exceeds the time between two storings of the clock.
_RESTART_US = 15 * MINUTE_US
# A host is often off for this long, so such a leap raises no alarm, and has a short probation.
_USUAL_DOWNTIME_US = DAY_US
_SHORT_PROBATION_US = 5 * MINUTE_US
# The wait for proof where no meter has the new time. Where one has, it is another probation.
_UNWITNESSED_PROOF_US = DAY_US
_CONCENTRATOR_REMEMBERED_US = 10 * MINUTE_US
_LATE_METER_US = 3 * HOUR_US
_METER_REMEMBERED_US = 2 * HOUR_US


class StoredTime(msgspec.Struct):
    """What a host's next start holds its clock against. Its field names are stored."""

    believed_us: int
    proven_us: int
    # How much longer the believed time must last to be proven.
    proof_left_us: int = 0


@dataclass
class _Leap:
    """A leap that is not believed yet."""

    # Monotonic.
    began_us: int
    # Across a restart, the believed time lacks however long the host was off.
    is_across_restart: bool


@dataclass
class _Concentrator:
    """What the concentrator last said of the time. `heard_us` and `since_us` are monotonic."""

    offset_us: int
    heard_us: int
    # Since when its clock has run evenly.
    since_us: int


class _Votes:
    """Which meters have the machine's time, going by each one's latest reading."""

    def __init__(self) -> None:
        self._agreeing: set[str] = set()
        self._dissenting: set[str] = set()
        self._dissent_ends_us = 0

    def add(self, meter: str, monotonic_us: int, *, agrees: bool) -> None:
        if agrees:
            self._dissenting.discard(meter)
            self._agreeing.add(meter)
        else:
            self._agreeing.discard(meter)
            self._dissenting.add(meter)
            self._dissent_ends_us = monotonic_us + _METER_REMEMBERED_US

    def are_against(self, monotonic_us: int) -> bool:
        is_recent = monotonic_us < self._dissent_ends_us
        return is_recent and len(self._dissenting) > len(self._agreeing)


class HostClock(Clock):
    """A gateway host's time. `stored` is what `to_store` last gave in an earlier run."""

    def __init__(self, stored: StoredTime | None, machine: Clock = SYSTEM_CLOCK) -> None:
        self._machine = machine
        self._monotonic_us = self._read_monotonic_us()
        self._machine_offset_us = machine.now_us() - self._monotonic_us
        self._believed_offset_us = self._machine_offset_us
        self._proven_offset_us = self._machine_offset_us
        # When the believed time counts as proven, while it does not yet. Monotonic.
        self._proof_due_us: int | None = None
        self._leap: _Leap | None = None
        self._concentrator: _Concentrator | None = None
        # These two are about the machine's clock since it last stepped.
        self._votes = _Votes()
        self._is_confirmed = False
        if stored is not None:
            self._resume(stored)

    def _resume(self, stored: StoredTime) -> None:
        now_us = self._time_us(self._machine_offset_us)
        known_us = stored.proven_us
        if stored.proof_left_us and now_us >= stored.believed_us - AGREEMENT_US:
            known_us = stored.believed_us
            self._proof_due_us = self._monotonic_us + stored.proof_left_us
        self._proven_offset_us = stored.proven_us - self._monotonic_us
        if not -AGREEMENT_US <= now_us - known_us <= _RESTART_US:
            self._believed_offset_us = known_us - self._monotonic_us
            self._begin_leap(is_across_restart=True)

    def now_us(self) -> int:
        self._look()
        stand_in_us = self._stand_in_us()
        return self._time_us(self._machine_offset_us if stand_in_us is None else stand_in_us)

    def earliest_us(self) -> int:
        self._look()
        stand_in_us = self._stand_in_us()
        known_us = self._believed_offset_us if stand_in_us is None else stand_in_us
        offsets_us = [self._machine_offset_us, known_us]
        dissent_us = self._dissent_us()
        if dissent_us is not None and not self._is_confirmed:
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
        return min(self.earliest_us(), self._time_us(self._proven_offset_us))

    def to_store(self) -> StoredTime:
        self._look()
        stored = StoredTime(
            self._time_us(self._believed_offset_us), self._time_us(self._proven_offset_us)
        )
        if self._proof_due_us is not None:
            stored.proof_left_us = max(self._proof_due_us - self._monotonic_us, 1)
        return stored

    def is_doubtful(self) -> bool:
        self._look()
        if self._stand_in_us() is not None:
            return False
        if self._leap is not None and not self._is_usual_downtime():
            return True
        dissent_us = self._dissent_us()
        if dissent_us is None or self._is_confirmed:
            return False
        # As on a machine without a battery, which boots with the time at which it stopped.
        return abs(dissent_us - self._machine_offset_us) > AHEAD_US

    def wants_witness(self) -> bool:
        is_disputed = self._dissent_us() is not None and not self._is_confirmed
        return is_disputed or self._leap is not None or self._proof_due_us is not None

    def hear_meter(self, meter: str, time_us: int) -> None:
        rival_us = self._proven_offset_us
        if self._leap is None and self._proof_due_us is None:
            rival_us = self._dissent_us() or rival_us
        leap_us = self._machine_offset_us - rival_us
        lead_us = time_us - self._time_us(self._machine_offset_us)
        if abs(lead_us) <= min(AHEAD_US, abs(leap_us) // 2):
            self._votes.add(meter, self._monotonic_us, agrees=True)
            self._count_agreement()
        elif self._is_dissent(lead_us, leap_us):
            self._votes.add(meter, self._monotonic_us, agrees=False)
            self._count_dissent()

    def _is_dissent(self, lead_us: int, leap_us: int) -> bool:
        """Whether a meter that leads the machine by this much has the time from before the leap."""
        if leap_us < 0:
            return AHEAD_US < lead_us < DAY_US - leap_us
        # Meters are often late or in the wrong zone, so they cannot speak against a small leap.
        if self._is_usual_downtime() or leap_us < _LATE_METER_US:
            return False
        return leap_us // 2 < -lead_us < leap_us + DAY_US

    def _count_agreement(self) -> None:
        # A meter that catches up passes through every earlier time, so that proves no leap back.
        is_backward = self._leap is not None and self._leap_us() < 0
        is_opposed = self._votes.are_against(self._monotonic_us) or self._stand_in_us() is not None
        if is_backward or is_opposed:
            return
        self._is_confirmed = True
        if self._is_usual_downtime() and self._proof_due_us is None:
            self._prove("a meter has the same time")
        elif self._leap is not None or self._proof_due_us is not None:
            self._believe("a meter has the same time", PROBATION_US)

    def _count_dissent(self) -> None:
        is_unproven = self._leap is None and self._proof_due_us is not None
        if is_unproven and self._votes.are_against(self._monotonic_us):
            self._believed_offset_us = self._proven_offset_us
            self._proof_due_us = None
            # It has had the new time all along, and so is no witness of its own.
            self._concentrator = None
            self._begin_leap(is_across_restart=False)

    def hear_concentrator(self, time_us: int) -> None:
        self._look()
        offset_us = time_us - self._monotonic_us
        before = self._concentrator
        since_us = self._monotonic_us
        if before is not None and _agree(before.offset_us, offset_us):
            since_us = before.since_us
        self._concentrator = _Concentrator(offset_us, self._monotonic_us, since_us)
        if not _agree(offset_us, self._machine_offset_us):
            return
        self._is_confirmed = True
        is_opposed = self._votes.are_against(self._monotonic_us)
        if self._leap is not None and since_us < self._leap.began_us and not is_opposed:
            self._prove("the concentrator has the same time")

    def alarm(self) -> str | None:
        self._look()
        dissent_us = self._dissent_us()
        if dissent_us is not None:
            how_far = _how_far(self._machine_offset_us - dissent_us)
            return f"this machine's clock is {how_far} the concentrator's: set the wrong one"
        if self._leap is None or (self._is_usual_downtime() and not self._is_probation_over()):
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

    def _is_probation_over(self) -> bool:
        probation_us = _SHORT_PROBATION_US if self._is_usual_downtime() else PROBATION_US
        return self._leap is not None and self._monotonic_us - self._leap.began_us >= probation_us

    def _dissent_us(self) -> int | None:
        """The concentrator's offset, if it has lately had another time than the machine."""
        concentrator = self._concentrator
        if concentrator is None or _agree(concentrator.offset_us, self._machine_offset_us):
            return None
        is_recent = self._monotonic_us - concentrator.heard_us < _CONCENTRATOR_REMEMBERED_US
        return concentrator.offset_us if is_recent else None

    def _stand_in_us(self) -> int | None:
        """The concentrator's offset, if it follows better from the believed time than a leap."""
        dissent_us = self._dissent_us() if self._leap else None
        if dissent_us is None or dissent_us < self._believed_offset_us - AGREEMENT_US:
            return None
        is_better = self._leap_us() < 0 or dissent_us < self._machine_offset_us
        return dissent_us if is_better else None

    def _look(self) -> None:
        """Reads both of the machine's clocks, and draws the conclusions."""
        self._monotonic_us = self._read_monotonic_us()
        offset_us = self._machine.now_us() - self._monotonic_us
        has_stepped = not _agree(offset_us, self._machine_offset_us)
        self._machine_offset_us = offset_us
        if has_stepped:
            self._votes = _Votes()
            self._is_confirmed = False
        if _agree(offset_us, self._believed_offset_us):
            proof_due_us = self._proof_due_us or 0
            if self._monotonic_us >= proof_due_us:
                self._prove("it is back at the known time")
            else:
                self._believe("it is back at the known time", proof_due_us - self._monotonic_us)
        elif _agree(offset_us, self._proven_offset_us):
            self._prove("it is back at the proven time")
        elif has_stepped or self._leap is None:
            self._begin_leap(is_across_restart=False)
        elif self._is_probation_over():
            self._end_probation()

    def _begin_leap(self, *, is_across_restart: bool) -> None:
        logs.warning("the clock has leapt", seconds=self._leap_us() // SECOND_US)
        self._leap = _Leap(self._monotonic_us, is_across_restart)

    def _end_probation(self) -> None:
        if self._votes.are_against(self._monotonic_us) or self._stand_in_us() is not None:
            return
        is_usual = self._is_usual_downtime() and self._proof_due_us is None
        if is_usual or self._machine_offset_us < self._proven_offset_us:
            self._prove("nothing speaks against it")
        else:
            self._believe("nothing speaks against it", _UNWITNESSED_PROOF_US)

    def _believe(self, reason: str, proof_in_us: int) -> None:
        """A wait for proof that is under way is never made longer, unless the leap is a new one."""
        due_us = self._monotonic_us + proof_in_us
        if self._proof_due_us is not None and (self._leap is None or self._is_usual_downtime()):
            due_us = min(due_us, self._proof_due_us)
        self._proof_due_us = due_us
        self._end_leap(reason)

    def _prove(self, reason: str) -> None:
        self._proven_offset_us = self._machine_offset_us
        self._proof_due_us = None
        self._end_leap(reason)

    def _end_leap(self, reason: str) -> None:
        if self._leap is not None:
            logs.info("the clock is believed", detail=reason)
        self._leap = None
        self._believed_offset_us = self._machine_offset_us


def _agree(one_us: int, other_us: int) -> bool:
    return abs(one_us - other_us) <= AGREEMENT_US


def _how_far(lead_us: int) -> str:
    size_us = abs(lead_us)
    if size_us >= 2 * DAY_US:
        amount = f"{size_us / DAY_US:.0f} days"
    elif size_us >= 100 * MINUTE_US:
        amount = f"{size_us / (60 * MINUTE_US):.1f} hours"
    else:
        amount = f"{size_us / MINUTE_US:.1f} minutes"
    return f"{amount} ahead of" if lead_us > 0 else f"{amount} behind"
