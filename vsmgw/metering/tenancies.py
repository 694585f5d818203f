"""Who lived behind a gateway when.

A gateway's tenant changes divide all time into *tenancies*, numbered from 1. A tenancy begins with
its change and ends just before the next, so each instant belongs to exactly one.

Bills know only quarter-hours. They are *cut* at the first one that is not before the change.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from vsmgw.metering.periods import QUARTER_US, TOLERANCE_US, Period
from vsmgw.metering.series import QuarterValue
from vsmgw.metering.times import MAX_US, MIN_US, format_time

_ENDLESS_US = MAX_US + 1


class Tenancy(NamedTuple):
    """One tenant's time: from `from_us` up to, but without, `to_us`."""

    number: int
    from_us: int = MIN_US
    to_us: int = _ENDLESS_US

    @property
    def has_start(self) -> bool:
        return self.from_us != MIN_US

    @property
    def has_end(self) -> bool:
        return self.to_us != _ENDLESS_US

    @property
    def is_all_time(self) -> bool:
        return not self.has_start and not self.has_end

    def holds(self, time_us: int) -> bool:
        return self.from_us <= time_us < self.to_us

    def is_handover(self, value: QuarterValue) -> bool:
        """Whether it was read at the change, and so ends one tenant's use and begins the next's."""
        is_punctual = abs(value.time_us - value.quarter_us) <= TOLERANCE_US
        return is_punctual and value.quarter_us in (self.from_us, self.to_us)

    def whole_quarters(self, period: Period) -> Period | None:
        """The quarter-hours of a period that are all this tenant's. None if it lies outside."""
        start_us = max(period.start_us, cut_us(self.from_us))
        end_us = min(period.end_us, self.to_us - self.to_us % QUARTER_US)
        if start_us > end_us or not self.holds(start_us):
            return None
        return Period(start_us, end_us)

    def describe(self) -> dict[str, int | str | None]:
        """Its keys are public."""
        return {
            "tenant": self.number,
            "from": format_time(self.from_us) if self.has_start else None,
            "to": format_time(self.to_us) if self.has_end else None,
        }


ALL_TIME = Tenancy(1)


def tenancies(changes_us: Sequence[int]) -> list[Tenancy]:
    starts_us = [MIN_US, *changes_us]
    ends_us = [*changes_us, _ENDLESS_US]
    spans = zip(starts_us, ends_us, strict=True)
    return [Tenancy(number, *span) for number, span in enumerate(spans, 1)]


def cut_us(change_us: int) -> int:
    """Where bills are cut for this change."""
    return change_us + -change_us % QUARTER_US


def billed_span(changes_us: Sequence[int], time_us: int) -> Period:
    """From the cut at or before a time to the next cut."""
    cuts_us = [MIN_US, *map(cut_us, changes_us), _ENDLESS_US]
    index = bisect_right(cuts_us, time_us)
    return Period(cuts_us[index - 1], cuts_us[index])
