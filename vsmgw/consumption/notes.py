"""Says in a few words why a row is incomplete or missing, or has no cost."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import tzinfo
from decimal import Decimal
from functools import cached_property

import msgspec

from vsmgw.consumption.curve import Curve, Use
from vsmgw.consumption.other_prices import OtherPrices
from vsmgw.consumption.request import Subject
from vsmgw.errors import InputError
from vsmgw.metering.periods import QUARTER_US, Period
from vsmgw.metering.times import MAX_US, now_us, to_datetime
from vsmgw.protocol.commands import Command, Configure
from vsmgw.site import profile_file
from vsmgw.storage.scanner import Scanner

WITHHELD = "the gateway sends no readings (forward_all = false)"
UNASSIGNED = "used in a gap across a switch, or while no profile was in force"
SWITCH_IN_GAP = "the count at a switch is unknown"
TWO_CURRENCIES = "no cost, since the currency changes"
REGISTERS_APART = "the meter sends no total, and not all of its registers together"
NO_PRICES = "no profile gives it a price, though other gateways have one (see admin configure)"
ERASED = "erased"
FLAGGED = "readings flagged"
UNCERTAIN = "interpolation may be off by"
_NO_READING = "no usable reading"


def on_error(error: float, value: Decimal) -> str:
    if error >= value:
        return f"{UNCERTAIN} more than the value"
    return f"{UNCERTAIN} {100 * error / float(value):.3g} %"


def on_unpriced(amount: Decimal, unit: str | None) -> str:
    return f"no price for {amount:f} {unit or 'units'}"


def on_flags(period: Period, flags: Mapping[int, str]) -> str | None:
    statuses = _statuses_in(period, flags)
    return f"{FLAGGED} {' and '.join(statuses)}" if statuses else None


def joined(*notes: str | None) -> str:
    return ", ".join(filter(None, notes))


class Notes:
    """Explains the rows of one meter."""

    def __init__(
        self, scanner: Scanner, subject: Subject, zone: tzinfo, other_prices: OtherPrices
    ) -> None:
        self._other_prices = other_prices
        self._medium = subject.meter.medium
        self._scanner = scanner
        self._gateway = subject.meter.gateway
        self._known_from_us = subject.known_from_us
        self._zone = zone
        self._now_us = now_us()

    def on(
        self,
        use: Use,
        period: Period,
        curve: Curve,
        flags: Mapping[int, str],
        registers: Sequence[Curve],
    ) -> str:
        """`flags` has the status of unused readings, by the start of their quarter-hour.

        `registers` are those that the curve is the sum of, if it is one.
        """
        if period.end_us <= self._known_from_us:
            return ERASED
        causes = list(self._causes_of_lacking_ends(use, period, curve))
        if _lacks_register(use, period, curve, registers):
            causes = [cause for cause in causes if cause != _NO_READING] + [REGISTERS_APART]
        if use.break_us is not None:
            local = to_datetime(use.break_us).astimezone(self._zone)
            causes.append(f"the counter breaks before {local:%Y-%m-%d %H:%M}")
        # An end is also unknown if the readings just beyond it were left out.
        from_us = period.start_us - QUARTER_US if use.lacks_start else period.start_us
        to_us = period.end_us + QUARTER_US if use.lacks_end else period.end_us
        near = period if use.value is None else Period(from_us, to_us)
        return joined(*causes, on_flags(near, flags))

    def on_no_prices(self, code: str, period: Period) -> str | None:
        return NO_PRICES if self._other_prices.cover(code, self._medium, period) else None

    def _causes_of_lacking_ends(self, use: Use, period: Period, curve: Curve) -> Iterator[str]:
        if not use.lacks_start and not use.lacks_end:
            return
        if self._is_withheld(period):
            yield WITHHELD
            return
        if use.value is None and not curve.has_values(*period):
            yield "not begun yet" if period.start_us > self._now_us else _NO_READING
            return
        if use.lacks_start:
            is_erased = period.start_us < self._known_from_us
            yield "its start is erased" if is_erased else "its start is unknown"
        if use.lacks_end:
            yield "not over yet" if period.end_us > self._now_us else "its end is unknown"

    def _is_withheld(self, period: Period) -> bool:
        return any(
            since_us <= period.end_us and period.start_us < until_us
            for since_us, until_us in self._withheld
        )

    @cached_property
    def _withheld(self) -> list[Period]:
        """When the gateway kept its readings to itself, by the administrator's commands."""
        found = []
        since_us = None
        for text, done_us in self._scanner.configurations(self._gateway):
            if not _forwards_all(text):
                since_us = since_us or done_us
            elif since_us is not None:
                found.append(Period(since_us, done_us))
                since_us = None
        if since_us is not None:
            found.append(Period(since_us, MAX_US))
        return found


def _lacks_register(use: Use, period: Period, total: Curve, registers: Sequence[Curve]) -> bool:
    """Whether a register is known where their sum is not."""
    if use.value is None and not total.has_values(*period):
        return any(register.has_values(*period) for register in registers)
    unknown_us = [time_us for time_us in period if total.counter_at(time_us) is None]
    return any(register.counter_at(time_us) for register in registers for time_us in unknown_us)


def _statuses_in(period: Period, flags: Mapping[int, str]) -> list[str]:
    if not flags:
        return []
    quarters_us = range(period.start_us - period.start_us % QUARTER_US, period.end_us, QUARTER_US)
    return sorted({flags[quarter_us] for quarter_us in quarters_us if quarter_us in flags})


def _forwards_all(command: bytes) -> bool:
    """What this release cannot read only costs a note."""
    try:
        action = msgspec.json.decode(command, type=Command).action
        return not isinstance(action, Configure) or profile_file.parse(action.text).forward_all
    except (msgspec.DecodeError, InputError):
        return True
