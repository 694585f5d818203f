"""What kind of home a meter is in, and its counters at the start of any day, in watt-minutes."""

import math
import random
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from meter_emulator.model import climate

WALLBOX_W = 11_000
_HOURS_A_YEAR = 8766
# 44 kWh, or about 230 km.
_CHARGING_MINUTES_A_WEEK = 240
# A roof has 1 kW of panels for each 500 kWh that its home uses in a year.
_PEAK_W_PER_MEAN_W = _HOURS_A_YEAR / 500
_WATT_MINUTES_PER_KWH = 60_000


@dataclass(frozen=True)
class Home:
    """What does not change about a household. All of it is drawn from the seed and the meter."""

    seed: int
    meter: str
    annual_kwh: int
    solar: bool
    wallbox: bool

    @classmethod
    def draw(cls, seed: int, meter: str) -> "Home":
        rng = random.Random(f"{seed}/{meter}/home")
        solar = rng.random() < 0.3
        wallbox = rng.random() < (0.4 if solar else 0.15)
        annual_kwh = round(rng.triangular(2500 if solar else 1400, 5500, 2800), -1)
        return cls(seed, meter, int(annual_kwh), solar, wallbox)

    @property
    def mean_w(self) -> float:
        return self.annual_kwh * 1000 / _HOURS_A_YEAR

    def rng(self, *purpose: object) -> random.Random:
        """The same numbers for the same purpose, whatever else has been drawn."""
        return random.Random("/".join(map(str, (self.seed, self.meter, *purpose))))


class Counters(NamedTuple):
    """`imported` leaves out the wallbox."""

    imported: int
    exported: int
    charged: int


def demand(day: int) -> float:
    """A day's consumption, in mean days."""
    return 1 - 0.17 * climate.summer(day)


def counters(home: Home, day: int) -> Counters:
    cycles, rest = divmod(day, climate.CYCLE_DAYS)
    mean_day = home.mean_w * 1440
    imported, exported = (
        mean_day * (cycles * sums[-1] + sums[rest]) for sums in _running_sums(home.seed, home.solar)
    )
    # Noise on the counter, not on the day: days differ, and yet nothing has to be summed.
    imported += mean_day * home.rng("mood", day).uniform(-1, 1) * (0.05 if home.solar else 0.15)
    imported += home.rng("installed").uniform(100, 9000) * _WATT_MINUTES_PER_KWH
    charged = _charging_minutes(home, day) * WALLBOX_W if home.wallbox else 0
    return Counters(int(imported), int(exported), charged)


@lru_cache(maxsize=8)
def _running_sums(seed: int, solar: bool) -> tuple[list[float], list[float]]:
    """Import and export before each day of the weather's cycle, in mean days."""
    imports = []
    exports = []
    hours = [hour + 0.5 for hour in range(24)]
    for day, clearness in enumerate(climate.clearness(seed)):
        made = 0.0
        used = 0.0
        if solar:
            made = _PEAK_W_PER_MEAN_W * clearness * sum(climate.clear_sky(day, hours)) / 24
            # A home can use no more of its own power than it needs by daylight.
            by_daylight = demand(day) * (0.46 + 0.16 * climate.summer(day))
            used = by_daylight * (1 - math.exp(-0.8 * made / by_daylight))
        imports.append(demand(day) - used)
        exports.append(made - used)
    return list(accumulate(imports, initial=0.0)), list(accumulate(exports, initial=0.0))


def _charging_minutes(home: Home, day: int) -> int:
    """Before that day. Each week's driving is charged on three of its evenings."""
    week, weekday = divmod(day, 7)
    before, after = (
        number * _CHARGING_MINUTES_A_WEEK + int(home.rng("driven", number).uniform(0, 80))
        for number in (week, week + 1)
    )
    rng = home.rng("evenings", week)
    shares = {evening: rng.uniform(1, 2) for evening in rng.sample(range(7), 3)}
    done = sum(share for evening, share in shares.items() if evening < weekday)
    return before + round((after - before) * done / sum(shares.values()))
