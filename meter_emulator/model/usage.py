"""How much heat or water a home has used by any second, and how fast it is using it."""

import random
from abc import ABC, abstractmethod
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import accumulate

from meter_emulator.model import climate
from meter_emulator.model.budget import Home
from meter_emulator.model.day import MINUTES

_DAY_ZERO = datetime(2020, 1, 1, tzinfo=UTC)
_DAY_ZERO_S = int(_DAY_ZERO.timestamp())
_DAYS_A_YEAR = climate.CYCLE_DAYS / 4

# By the hour on the home's clocks, from midnight. The heating is turned down at night.
_HEATING = (3, 3, 3, 3, 4, 10, 14, 12, 9, 7, 7, 6, 6, 6, 6, 7, 9, 11, 11, 10, 9, 7, 4, 3)
_WORKDAY_TAPS = (1, 0, 0, 0, 0, 2, 12, 14, 7, 3, 3, 3, 5, 4, 3, 3, 4, 7, 10, 10, 8, 8, 7, 3)
_WEEKEND_TAPS = (2, 1, 0, 0, 0, 0, 1, 4, 10, 13, 11, 9, 9, 7, 5, 5, 5, 7, 9, 9, 8, 6, 6, 4)
# Minutes and litres a minute: a tap, a toilet, a machine, and a shower.
_DRAWS = ((1, 2), (1, 7), (3, 5), (6, 9))
_DRAW_SHARES = (20, 12, 2, 1.5)
_DRAWS_A_DAY = 45


class Usage(ABC):
    """A counter that only rises, in whole units that are much finer than any meter's.

    The count at the start of each day has a closed form. The day's minutes share the difference.
    """

    def __init__(self, home: Home, zone: tzinfo, per_year: float) -> None:
        self._home = home
        self._zone = zone
        self._per_day = per_year / _DAYS_A_YEAR
        # The day that was last asked for, and the count before each of its minutes.
        self._day = -1
        self._counts: list[int] = []

    @abstractmethod
    def _mean_days_before(self, day: int) -> float:
        """What all earlier days have used, in mean days. It must rise."""

    @abstractmethod
    def _shares(self, day: int, hours: list[int], rng: random.Random) -> list[float]:
        """Each minute's share of the day's use. `hours` has each minute's hour on the clock."""

    def used(self, second: int) -> int:
        """From the start of 2020 until that second since 1970."""
        before, after = self._around(second)
        return before + (after - before) * (second % 60) // 60

    def per_hour(self, second: int) -> int:
        before, after = self._around(second)
        return 60 * (after - before)

    def _around(self, second: int) -> tuple[int, int]:
        day, minute = divmod((second - _DAY_ZERO_S) // 60, MINUTES)
        if day < 0:
            raise ValueError("emulated households begin in 2020")
        if day != self._day:
            self._counts = self._plan(day)
            self._day = day
        return self._counts[minute], self._counts[minute + 1]

    def _plan(self, day: int) -> list[int]:
        first = round(self._per_day * self._mean_days_before(day))
        last = round(self._per_day * self._mean_days_before(day + 1))
        noon = _DAY_ZERO + timedelta(days=day, hours=12)
        ahead = (noon.astimezone(self._zone).utcoffset() or timedelta()) // timedelta(minutes=1)
        hours = [(minute + ahead) // 60 % 24 for minute in range(MINUTES)]
        shares = self._shares(day, hours, self._home.rng(type(self).__name__, day))
        sums = list(accumulate(shares, initial=0.0))
        return [first + round((last - first) * (part / sums[-1])) for part in sums]


@lru_cache(maxsize=16)
def _heating_sums(seed: int, hot_water_share: float) -> list[float]:
    """Before each day of the weather's cycle, in mean days."""
    degrees = climate.heating_degrees(seed)
    mean = sum(degrees) / len(degrees)
    days = (hot_water_share + (1 - hot_water_share) * each / mean for each in degrees)
    return list(accumulate(days, initial=0.0))


class Heating(Usage):
    """It follows the weather, which neighbours share. Hot water goes on in summer."""

    def __init__(self, home: Home, zone: tzinfo, per_year: float, hot_water_share: float) -> None:
        super().__init__(home, zone, per_year)
        self._sums = _heating_sums(home.seed, hot_water_share)

    def _mean_days_before(self, day: int) -> float:
        cycles, rest = divmod(day, climate.CYCLE_DAYS)
        return cycles * self._sums[-1] + self._sums[rest]

    def _shares(self, day: int, hours: list[int], rng: random.Random) -> list[float]:
        shares: list[float] = []
        while len(shares) < MINUTES:
            level = _HEATING[hours[len(shares)]] * rng.uniform(0.6, 1.4)
            shares += [level] * rng.randint(10, 40)
        return shares[:MINUTES]


@lru_cache(maxsize=1)
def _water_sums() -> list[float]:
    days = (1 + 0.12 * climate.summer(day - 28) for day in range(climate.CYCLE_DAYS))
    return list(accumulate(days, initial=0.0))


class Taps(Usage):
    """Water runs for minutes at a time, and hardly ever at night. Gardens take some in summer."""

    def _mean_days_before(self, day: int) -> float:
        cycles, rest = divmod(day, climate.CYCLE_DAYS)
        sums = _water_sums()
        # Noise on the counter, not on the day: days differ, and yet nothing has to be summed.
        noise = self._home.rng("thirst", day).uniform(0, 0.4)
        return cycles * sums[-1] + sums[rest] + noise

    def _shares(self, day: int, hours: list[int], rng: random.Random) -> list[float]:
        is_weekend = (_DAY_ZERO + timedelta(days=day)).weekday() >= 5
        habits = _WEEKEND_TAPS if is_weekend else _WORKDAY_TAPS
        starts = rng.choices(range(MINUTES), [habits[hour] for hour in hours], k=_DRAWS_A_DAY)
        shares = [0.0] * MINUTES
        for start in starts:
            [(minutes, litres)] = rng.choices(_DRAWS, _DRAW_SHARES)
            for minute in range(start, min(start + minutes, MINUTES)):
                shares[minute] += litres
        return shares
