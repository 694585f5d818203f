"""One home's day, minute by minute, fitted to its budget."""

import math
import random
from array import array
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from meter_emulator.model import budget, climate
from meter_emulator.model.budget import WALLBOX_W, Home

MINUTES = 1440
# A day runs from 03:00 standard time, when the sun, the people and the car are all at rest.
FIRST_HOUR = 3
_HOURS = [FIRST_HOUR + minute / 60 for minute in range(MINUTES)]

# How busy a home is, by the hour on its clocks, from midnight.
_WORKDAY = (2, 1, 0, 0, 0, 1, 7, 11, 7, 4, 4, 5, 7, 6, 4, 4, 6, 11, 16, 18, 17, 14, 10, 5)
_WEEKEND = (4, 2, 1, 0, 0, 0, 1, 3, 8, 12, 12, 14, 15, 11, 8, 8, 9, 12, 15, 16, 15, 13, 11, 7)


class _Appliance(NamedTuple):
    uses_a_day: float
    usual_hours: tuple[float, ...]
    spread_h: float
    # Minutes and watts.
    programme: tuple[tuple[int, int], ...]


_APPLIANCES = {
    "kettle": _Appliance(3.0, (6.8, 7.3, 15.5, 20), 0.6, ((3, 2000),)),
    "microwave": _Appliance(1.0, (12.5, 19), 1.0, ((4, 1150),)),
    "hair dryer": _Appliance(0.6, (7, 21.5), 0.4, ((6, 1500),)),
    "hob": _Appliance(1.2, (12, 18.3, 18.8), 0.6, ((8, 2300), *((2, 300), (2, 1400)) * 5)),
    "oven": _Appliance(0.4, (11.5, 18), 0.8, ((12, 2700), *((4, 60), (2, 2700)) * 6)),
    "washer": _Appliance(0.6, (9.5, 17), 1.8, ((5, 90), (18, 2050), (55, 140), (10, 480))),
    "dryer": _Appliance(0.25, (12, 19.5), 1.5, ((85, 780), (10, 160))),
    "dishwasher": _Appliance(0.6, (13.5, 20.5), 1.0, ((14, 1950), (45, 70), (12, 1950), (20, 30))),
    "vacuum cleaner": _Appliance(0.3, (10.5, 16.5), 1.5, ((20, 750),)),
}


class Day(NamedTuple):
    """A day's power and counters, for each of its minutes."""

    # By minute. Negative where the roof gives more than the home takes; without the wallbox.
    home_w: Sequence[int]
    charging: range
    # The counters before each minute, in watt-minutes.
    imported: Sequence[int]
    exported: Sequence[int]

    def wallbox_w(self, minute: int) -> int:
        return WALLBOX_W if minute in self.charging else 0


def plan_day(home: Home, day: int, clock_shift_h: float) -> Day:
    """`clock_shift_h` is how far the clocks are ahead of standard time."""
    before = budget.counters(home, day)
    after = budget.counters(home, day + 1)
    to_import = after.imported - before.imported
    to_export = after.exported - before.exported
    rng = home.rng("day", day)
    weekend = (day + 2) % 7 >= 5  # Day 0 was a Wednesday.
    shift_h = clock_shift_h + home.rng("habits").uniform(-0.8, 0.8)
    to_use = home.mean_w * MINUTES * budget.demand(day) if home.solar else to_import

    activity = _activity(rng, weekend, shift_h)
    load = _base_load(home, day)
    _add_appliances(load, rng, home, weekend, shift_h, 0.7 * (to_use - sum(load)))
    load = _top_up(load, activity, to_use)
    if home.solar:
        load = _less_solar(load, _sunshine(home, day, rng), to_export)
    drawn = [max(watts, 0.0) for watts in load]
    busy = [share if watts > 0 else 0.0 for share, watts in zip(activity, load, strict=True)]
    taken = _whole_watts(_top_up(drawn, busy, to_import), to_import)
    given = _whole_watts([max(-watts, 0.0) for watts in load], to_export)
    home_w = array("i", (one - other for one, other in zip(taken, given, strict=True)))

    charging = _charging(rng, day, clock_shift_h, (after.charged - before.charged) // WALLBOX_W)
    for minute in charging:
        taken[minute] += WALLBOX_W
    return Day(
        home_w,
        charging,
        array("q", accumulate(taken, initial=before.imported + before.charged)),
        array("q", accumulate(given, initial=before.exported)),
    )


def _activity(rng: random.Random, weekend: bool, shift_h: float) -> list[float]:
    """Lights and electronics, which are switched now and then."""
    curve = _WEEKEND if weekend else _WORKDAY
    shares: list[float] = []
    while len(shares) < MINUTES:
        hour = round(_HOURS[len(shares)] + shift_h) % 24
        shares += [(curve[hour] + 0.3) * rng.uniform(0.6, 1.4)] * rng.randint(5, 35)
    return shares[:MINUTES]


def _base_load(home: Home, day: int) -> list[float]:
    """Standby, and a fridge that keeps its rhythm from one day into the next."""
    rng = home.rng("base")
    standby_w = home.mean_w * rng.uniform(0.14, 0.24)
    fridge_w = rng.uniform(55, 95)
    period = rng.randint(45, 80)
    minutes = range(day * MINUTES, (day + 1) * MINUTES)
    cooling_w = standby_w + fridge_w
    return [cooling_w if minute % period < period // 3 else standby_w for minute in minutes]


def _add_appliances(
    load: list[float], rng: random.Random, home: Home, weekend: bool, shift_h: float, room: float
) -> None:
    """Run appliances at their usual hours, as far as `room` watt-minutes allow."""
    for name in rng.sample(list(_APPLIANCES), len(_APPLIANCES)):
        appliance = _APPLIANCES[name]
        rating = home.rng(name).uniform(0.85, 1.1)
        run = [watts * rating for minutes, watts in appliance.programme for _ in range(minutes)]
        uses = int(appliance.uses_a_day * home.annual_kwh / 3000 + rng.random())
        for usual_h in rng.sample(appliance.usual_hours, min(uses, len(appliance.usual_hours))):
            if sum(run) > room:
                break
            room -= sum(run)
            lie_in_h = 1.5 if weekend and usual_h < 9 else 0
            hour = usual_h + lie_in_h + 2 * appliance.spread_h * rng.triangular(-1, 1) - shift_h
            for minute, watts in enumerate(run, round((hour - FIRST_HOUR) * 60)):
                load[minute % MINUTES] += watts


def _top_up(load: list[float], shares: list[float], total: float) -> list[float]:
    """Adds what the load lacks of `total`, spread over the minutes by their shares."""
    extra = max(total - sum(load), 0.0) / sum(shares)
    return [watts + extra * share for watts, share in zip(load, shares, strict=True)]


def _sunshine(home: Home, day: int, rng: random.Random) -> list[float]:
    """The shape of the roof's power. Clouds come and go most on half-clear days."""
    clearness = climate.clearness(home.seed)[day % climate.CYCLE_DAYS]
    depth = min(2.8 * clearness * (1 - clearness), 0.6)
    cloud = 0.0
    shape = []
    for clear in climate.clear_sky(day, _HOURS):
        if clear:
            cloud = 0.95 * cloud + rng.uniform(-0.6, 0.6)
        shape.append(clear * (1 - depth / (1 + math.exp(-2 * cloud))))
    return shape


def _less_solar(load: list[float], shape: list[float], to_export: int) -> list[float]:
    """Subtract as much sunshine as leaves `to_export` over."""
    # As the sun grows, minutes turn to export in the order of load over sunshine.
    turns = sorted((watts / sun, watts, sun) for watts, sun in zip(load, shape, strict=True) if sun)
    scale = math.inf
    used = 0.0
    shone = 0.0
    for turning_scale, watts, sun in turns:
        if scale <= turning_scale:
            break
        used += watts
        shone += sun
        scale = (to_export + used) / shone
    return [watts - scale * sun for watts, sun in zip(load, shape, strict=True)]


def _whole_watts(load: list[float], total: int) -> list[int]:
    """Scale and round so that the sum is exactly `total`."""
    if total == 0:
        return [0] * MINUTES
    sums = list(accumulate(load, initial=0.0))
    counters = [round(part / sums[-1] * total) for part in sums]
    return [later - earlier for earlier, later in pairwise(counters)]


def _charging(rng: random.Random, day: int, clock_shift_h: float, minutes: int) -> range:
    """After dark, so that the car adds to the import and leaves the export alone."""
    hour = max(rng.uniform(17, 22.5) - clock_shift_h, climate.sunset_hour(day) + 0.1)
    first = round((hour - FIRST_HOUR) * 60)
    return range(first, first + minutes)
