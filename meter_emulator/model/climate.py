"""Seasons, sun and weather at Passau's latitude. Days count from 1 January 2020."""

import math
import random
from functools import lru_cache

# Weather repeats after one leap cycle, which keeps it in step with the seasons.
CYCLE_DAYS = 4 * 365 + 1
_LATITUDE = math.radians(48.6)


def summer(day: int) -> float:
    """1 at midsummer and -1 at midwinter."""
    return math.cos(2 * math.pi * (day - 172) / 365.25)


def _sun_path(day: int) -> tuple[float, float]:
    """The sine of the sun's height: its mean over the day, and how far it swings about that."""
    declination = math.radians(23.44) * summer(day)
    return math.sin(_LATITUDE) * math.sin(declination), math.cos(_LATITUDE) * math.cos(declination)


def clear_sky(day: int, hours: list[float]) -> list[float]:
    """What a roof gives under a clear sky, as a share of its peak power, by solar time."""
    mean, swing = _sun_path(day)
    heights = (mean + swing * math.cos(math.pi * (hour - 12) / 12) for hour in hours)
    return [0.88 * height**1.15 if height > 0 else 0.0 for height in heights]


def sunset_hour(day: int) -> float:
    mean, swing = _sun_path(day)
    return 12 + math.acos(-mean / swing) * 12 / math.pi


@lru_cache(maxsize=8)
def clearness(seed: int) -> tuple[float, ...]:
    """The share of the clear sky's yield, for each day of the cycle. Neighbours share it."""
    rng = random.Random(f"{seed}/weather")
    pressure = 0.0
    shares = []
    for day in range(CYCLE_DAYS):
        pressure = 0.6 * pressure + rng.uniform(-1.4, 1.4)
        shares.append(0.12 + 0.88 / (1 + math.exp(-1.8 * pressure - 0.3 - 0.6 * summer(day))))
    return tuple(shares)


@lru_cache(maxsize=8)
def heating_degrees(seed: int) -> tuple[float, ...]:
    """How far each day of the cycle is colder than the 15 °C below which homes are heated."""
    rng = random.Random(f"{seed}/temperature")
    anomaly = 0.0
    degrees = []
    for day in range(CYCLE_DAYS):
        anomaly = 0.75 * anomaly + rng.uniform(-3.5, 3.5)
        # The air is warmest a month after midsummer.
        celsius = 9 + 10 * summer(day - 28) + anomaly
        degrees.append(max(15 - celsius, 0.0))
    return tuple(degrees)
