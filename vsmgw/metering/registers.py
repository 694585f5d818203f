"""TAF2: a counter's energy in each *register* in one period, and what it costs.

The energy between each two points goes into the register of the time between them. If a gap spans
several registers, its energy goes to register 63. Register 0 is the total. Energy counts in the
period in which it becomes known, so none counts twice.
"""

from collections.abc import Sequence
from datetime import tzinfo
from decimal import Decimal
from typing import NamedTuple

from vsmgw.metering import money, series
from vsmgw.metering.periods import QUARTER_US, Period
from vsmgw.metering.price_series import SeriesByName
from vsmgw.metering.pricing import Rate, Tariff
from vsmgw.metering.profiles import TOTAL, UNASSIGNED, Profile
from vsmgw.metering.series import Point
from vsmgw.metering.tariffs import Json, gap
from vsmgw.metering.terms import Terms


class _Step(NamedTuple):
    """The energy between two neighbouring points. It is None across a break."""

    earlier: Point
    later: Point
    energy: Decimal | None
    rate: Rate

    @property
    def cost(self) -> Decimal | None:
        return None if self.energy is None else self.rate.cost(self.energy, self.later.unit)


def _steps(line: Sequence[Point], period: Period, tariff: Tariff) -> list[_Step]:
    found = []
    for earlier, later, energy in series.steps(line):
        if period.start_us < later.quarter_us <= period.end_us:
            rate = tariff.rate_over(earlier.quarter_us, later.quarter_us)
            found.append(_Step(earlier, later, energy, rate or Rate(UNASSIGNED)))
    return found


def _gaps(line: Sequence[Point], steps: Sequence[_Step], period: Period) -> list[Json]:
    start_us, end_us = period
    known_us = [point.quarter_us for point in line if point.quarter_us <= end_us]
    if not known_us:
        return [gap(start_us, end_us, "missing")]
    # Before the first point and after the last, the energy is not known yet.
    gaps = []
    if known_us[0] > start_us:
        gaps.append(gap(start_us, known_us[0], "missing"))
    for earlier, later, energy, rate in steps:
        if energy is None:
            gaps.append(gap(earlier.quarter_us, later.quarter_us, "meter_changed"))
        elif later.quarter_us - earlier.quarter_us > QUARTER_US:
            gaps.append(gap(earlier.quarter_us, later.quarter_us, "missing", rate.register))
    if known_us[-1] < end_us:
        gaps.append(gap(max(known_us[-1], start_us), end_us, "missing"))
    return gaps


def _sums(steps: Sequence[_Step], profile: Profile) -> Json:
    """If none of the energy is known, every register is None."""
    sums = dict.fromkeys((*profile.register_numbers, UNASSIGNED), Decimal(0))
    for step in steps:
        if step.energy is not None:
            sums[step.rate.register] = series.total((sums[step.rate.register], step.energy))
    sums = {TOTAL: series.total(sums.values()), **sums}
    is_any_known = any(step.energy is not None for step in steps)
    return {
        str(number): format(value, "f") if is_any_known else None for number, value in sums.items()
    }


def _quality(own: Sequence[_Step], due: set[int]) -> str:
    """Of the sum of these steps, which is to hold the energy of the quarter-hours in `due`."""
    if due and not own:
        return "missing"
    starts = {step.earlier.quarter_us: step.earlier for step in own}
    ends = {step.later.quarter_us: step.later for step in own}
    held = {
        quarter_us
        for step in own
        for quarter_us in range(step.earlier.quarter_us, step.later.quarter_us, QUARTER_US)
    }
    if held != due:
        return "incomplete"
    # A point between two of the steps cancels out.
    points = starts | ends
    is_estimate = any(points[at].is_interpolated for at in starts.keys() ^ ends.keys())
    return "interpolated" if is_estimate else "measured"


def _qualities(steps: Sequence[_Step], profile: Profile, period: Period, zone: tzinfo) -> Json:
    known = [step for step in steps if step.energy is not None]
    numbers = (*profile.register_numbers, UNASSIGNED)
    if not known:
        return {str(number): "missing" for number in (TOTAL, *numbers)}
    register_of = {at: profile.register_at(at, zone) for at in range(*period, QUARTER_US)}
    qualities = {str(TOTAL): _quality(known, set(register_of))}
    for number in numbers:
        own = [step for step in known if step.rate.register == number]
        due = {at for at, register in register_of.items() if register == number}
        qualities[str(number)] = _quality(own, due)
    return qualities


def _register_cost(steps: Sequence[_Step], number: int) -> str | None:
    """Of the energy that has a price. None if the register has energy, and none of it has."""
    own = [step for step in steps if step.rate.register == number and step.energy]
    costs = [cost for step in own if (cost := step.cost) is not None]
    return None if own and not costs else money.text(money.total(costs))


def _cost(
    steps: Sequence[_Step], terms: Terms, standing: Decimal | None, *, is_whole: bool
) -> Json:
    """`is_whole` says whether all of the period's energy is known."""
    known = [step for step in steps if step.energy is not None]
    costs = [cost for step in known if (cost := step.cost) is not None]
    unpriced = series.total(step.energy for step in known if step.energy and step.cost is None)
    total = None
    if costs or (known and not unpriced):
        total = format(money.rounded(money.total([*costs, standing or Decimal(0)])), "f")
    registers = terms.registers
    return {
        "currency": terms.currency,
        "per": terms.per,
        "prices": {
            str(number): money.text(each.price) if isinstance(each.price, Decimal) else None
            for number, each in registers.items()
        },
        "registers": {
            str(number): _register_cost(known, number) if known else None for number in registers
        },
        "standing_charge": None if standing is None else money.text(standing),
        "unpriced": format(unpriced, "f") if known else None,
        "total": total,
        "complete": is_whole and not unpriced,
    }


def of_line(
    line: Sequence[Point], profile: Profile, period: Period, zone: tzinfo, prices: SeriesByName
) -> Json:
    """`line` begins with the last point at or before the period's start, if there is one."""
    tariff = Tariff([profile], zone, prices)
    steps = _steps(line, period, tariff)
    gaps = _gaps(line, steps, period)
    content: Json = {
        "unit": line[0].unit if line else None,
        "registers": _sums(steps, profile),
        "gaps": gaps,
    }
    if profile.interpolation_us:
        content["quality"] = _qualities(steps, profile, period, zone)
    terms = profile.terms
    if terms is None:
        return content
    content["names"] = {
        str(number): register.name for number, register in terms.registers.items() if register.name
    }
    if profile.is_priced:
        is_whole = all(each["register"] is not None for each in gaps)
        content["cost"] = _cost(steps, terms, tariff.standing_charge(*period), is_whole=is_whole)
    return content
