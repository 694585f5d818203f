"""Holds each bill against the truth.

A *bill* is what the latest revision of a result says about one counter of one meter. It is

- *right* if it is complete, and exactly true;
- *marked* if it says what it lacks, is true in all else, and lacks only what an incident spoiled;
- *wrong* otherwise, and also if it is not there.

So a gateway cannot pass by marking everything, and a mark never excuses too much energy.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from loadtests.operations.tariff import PROFILES, Profile, Tariff
from loadtests.operations.truth import Truth
from meter_emulator.mess.incidents import COUNTERS
from vsmgw.metering.periods import QUARTER_US, Period
from vsmgw.metering.times import format_time, parse_time

Json = dict[str, Any]
Grade = Literal["right", "marked", "wrong"]
GRADES: tuple[Grade, ...] = ("right", "marked", "wrong")
_TOTAL = "0"


class Bill(NamedTuple):
    """One bill with its grade. `why` says what is wrong with it."""

    meter: str
    profile: str
    code: str
    period: Period
    grade: Grade
    why: str = ""

    def __str__(self) -> str:
        start = format_time(self.period.start_us)
        return f"{self.meter} {self.profile} {self.code} from {start}: {self.why}"


class _WrongError(Exception):
    """Says what is wrong with a bill."""


class _Gap(NamedTuple):
    from_us: int
    to_us: int
    # Where its energy went, or None if nowhere.
    register: str | None

    @classmethod
    def parse(cls, gap: Json) -> "_Gap":
        register = None if gap["register"] is None else str(gap["register"])
        return cls(parse_time(gap["from"]), parse_time(gap["to"]), register)


class _Auditor:
    """Grades the bills of one counter under one profile, in the order of time."""

    def __init__(self, truth: Truth, tariff: Tariff, profile: Profile, code: str) -> None:
        self._truth = truth
        self._tariff = tariff
        self._profile = profile
        self._code = code
        # The end of the last quarter-hour whose energy is in an earlier bill.
        self._billed_until_us = 0

    def grade(self, period: Period, part: Json | None) -> Bill:
        """`part` is the meter's part of the result."""
        bill = Bill(self._truth.name, self._profile.name, self._code, period, "right")
        try:
            if part is None:
                raise _WrongError("there is no such result")
            if self._profile.taf == 2:
                is_complete = self._check_registers(period, part["counters"][self._code])
            else:
                is_complete = self._check_rows(period, part["readings"])
        except _WrongError as error:
            return bill._replace(grade="wrong", why=str(error))
        return bill if is_complete else bill._replace(grade="marked")

    def _check_excused(self, time_us: int) -> None:
        if not self._truth.may_be_unknown(self._code, time_us):
            raise _WrongError(f"it lacks {format_time(time_us)}, when the meter was sound")

    def _check_rows(self, period: Period, rows: Sequence[Json]) -> bool:
        """TAF1 and TAF7. Returns whether it is complete."""
        first_us = period.end_us if self._profile.taf == 1 else period.start_us + QUARTER_US
        quarters = range(first_us, period.end_us + 1, QUARTER_US)
        if [parse_time(row["time"]) for row in rows] != list(quarters):
            raise _WrongError("its rows are not the period's quarter-hours")
        is_complete = True
        for quarter_us, row in zip(quarters, rows, strict=True):
            if row["status"] != "ok" or self._code not in row["values"]:
                self._check_excused(quarter_us)
                is_complete = False
                continue
            value = Decimal(row["values"][self._code]["value"])
            shown = self._truth.shown_wh(self._code, quarter_us)
            if value != shown:
                raise _WrongError(f"it has {value} Wh at {row['time']}, and the meter had {shown}")
        return is_complete

    def _check_registers(self, period: Period, counter: Json) -> bool:
        """TAF2. Returns whether it is complete."""
        gaps = [_Gap.parse(gap) for gap in counter["gaps"]]
        stated = counter["registers"] or {}
        registers = {name: Decimal(text) for name, text in stated.items() if text is not None}
        sure, assigned = self._true_energy(period, gaps)
        self._check_not_billed_before(period, gaps)
        if registers and not (sure or assigned):
            raise _WrongError(f"it bills {stated[_TOTAL]} Wh, though it knows no energy")
        if sure and _TOTAL not in registers:
            raise _WrongError("it has no total, though it knows some energy")
        total = registers.pop(_TOTAL, Decimal(0))
        for name in sorted({*registers, *sure}):
            billed = registers.get(name, Decimal(0))
            least = sure.get(name, Decimal(0))
            most = least + assigned.get(name, Decimal(0))
            if not least <= billed <= most:
                true = least if least == most else f"{least} to {most}"
                raise _WrongError(f"register {name} bills {billed} Wh, and the truth is {true}")
        if total != sum(registers.values()):
            raise _WrongError(f"its total of {total} Wh is not the sum of its registers")
        for gap in gaps:
            for quarter_us in range(gap.from_us, gap.to_us, QUARTER_US):
                self._check_excused(quarter_us)
        return not gaps

    def _true_energy(
        self, period: Period, gaps: Sequence[_Gap]
    ) -> tuple[dict[str, Decimal], dict[str, Decimal]]:
        """By register: that outside the gaps, and that of the gaps which the bill assigns."""
        sure: dict[str, Decimal] = defaultdict(Decimal)
        for quarter_us in range(*period, QUARTER_US):
            if not any(gap.from_us <= quarter_us < gap.to_us for gap in gaps):
                energy = self._truth.used_wh(self._code, quarter_us, quarter_us + QUARTER_US)
                sure[self._tariff.register_at(quarter_us)] += energy
        assigned: dict[str, Decimal] = defaultdict(Decimal)
        for gap in gaps:
            if gap.register is not None:
                # A gap's energy counts in the period in which the gap ends.
                to_us = min(gap.to_us, period.end_us)
                assigned[gap.register] += self._truth.used_wh(self._code, gap.from_us, to_us)
        return sure, assigned

    def _check_not_billed_before(self, period: Period, gaps: Sequence[_Gap]) -> None:
        earlier_until_us = self._billed_until_us
        unbilled = [gap for gap in gaps if gap.register is None]
        for quarter_us in range(*period, QUARTER_US):
            if not any(gap.from_us <= quarter_us < gap.to_us for gap in unbilled):
                self._billed_until_us = quarter_us + QUARTER_US
        for gap in gaps:
            if gap.register is not None and gap.from_us < earlier_until_us:
                raise _WrongError(f"an earlier bill has the energy from {format_time(gap.from_us)}")


def _latest_parts(results: Iterable[Json]) -> dict[tuple[str, str, Period], Json]:
    """By meter, profile and period."""
    parts = {}
    for result in sorted(results, key=lambda each: each["revision"]):
        period = Period(parse_time(result["from"]), parse_time(result["to"]))
        for part in result["meters"]:
            parts[part["meter"], result["profile"], period] = part
    return parts


def grade_bills(results: Iterable[Json], truths: Iterable[Truth], tariff: Tariff) -> Iterator[Bill]:
    """Every bill that the tariff must give."""
    parts = _latest_parts(results)
    for truth in truths:
        for profile in PROFILES:
            for code in COUNTERS:
                auditor = _Auditor(truth, tariff, profile, code)
                for period in tariff.periods_of(profile):
                    yield auditor.grade(period, parts.get((truth.name, profile.name, period)))


def for_the_future(results: Iterable[Json], now_us: int) -> list[Json]:
    """The results whose period has not ended."""
    return [result for result in results if parse_time(result["to"]) > now_us]
