"""What a home's meters for gas, water and heat show at any moment, under the codes of OMS."""

import zlib
from collections.abc import Callable
from datetime import UTC, date, tzinfo
from decimal import Decimal
from typing import Protocol

from meter_emulator.model.budget import Home
from meter_emulator.model.household import FIRST_US, Household
from meter_emulator.model.usage import Heating, Taps
from vsmgw.metering import periods
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.reading import Reading, Value

_MILLILITRES_PER_M3 = 1_000_000
_HOT_WATER_SHARE = 0.15
_HALF_YEAR_S = 182 * 86400
# What a litre of the heating's water gives off as it cools by a degree.
_WH_PER_LITRE_K = 1.15


class Display(Protocol):
    """One meter of a home. Its values depend on seed, meter, zone and time alone."""

    def reading(self, time_us: int) -> Reading: ...


def _serial(medium_digit: int, meter: str) -> str:
    """As in DIN 43863-5, which begins with group A of the medium's codes."""
    return f"{medium_digit}XMP00{zlib.crc32(meter.encode()) % 10**8:08}"


def _in_m3(millilitres: int, unit: str = "m3", time_us: int | None = None) -> Value:
    """Meters show whole litres."""
    return Value(Decimal(millilitres // 1000).scaleb(-3), unit, time_us)


def _due_date_us(time_us: int, zone: tzinfo, years_back: int = 0) -> int:
    """Meters store their count as each year begins. None is older than its household."""
    year = periods.local_date(time_us, zone).year - years_back
    return max(periods.midnight(date(year, 1, 1), zone), FIRST_US)


class GasMeter:
    """Gas heats the home and its water."""

    def __init__(self, seed: int, meter: str, zone: tzinfo = UTC) -> None:
        home = Home.draw(seed, meter)
        rng = home.rng("gas")
        annual_ml = rng.triangular(600, 2600, 1400) * _MILLILITRES_PER_M3
        self._burnt_ml = Heating(home, zone, annual_ml, _HOT_WATER_SHARE)
        self._installed_ml = rng.randrange(5000 * _MILLILITRES_PER_M3)
        self._serial = _serial(7, meter)

    def reading(self, time_us: int) -> Reading:
        second = time_us // SECOND_US
        values = {
            "7-0:3.0.0": _in_m3(self._installed_ml + self._burnt_ml.used(second)),
            "7-0:43.15.0": _in_m3(self._burnt_ml.per_hour(second), "m3/h"),
        }
        return Reading(time_us, values, self._serial)


class WaterMeter:
    """It counts all the home's cold water."""

    _GROUP_A = 8
    # The least, the most and the usual.
    _ANNUAL_M3 = (40, 200, 95)

    def __init__(self, seed: int, meter: str, zone: tzinfo = UTC) -> None:
        home = Home.draw(seed, meter)
        rng = home.rng("water")
        self._drawn_ml = Taps(home, zone, rng.triangular(*self._ANNUAL_M3) * _MILLILITRES_PER_M3)
        self._installed_ml = rng.randrange(100 * _MILLILITRES_PER_M3)
        self._serial = _serial(self._GROUP_A, meter)
        self._zone = zone
        self._due_date_value = Value(Decimal(0))

    def reading(self, time_us: int) -> Reading:
        due_us = _due_date_us(time_us, self._zone)
        if self._due_date_value.time_us != due_us:
            then_ml = self._installed_ml + self._drawn_ml.used(due_us // SECOND_US)
            self._due_date_value = _in_m3(then_ml, time_us=due_us)
        second = time_us // SECOND_US
        values = {
            f"{self._GROUP_A}-0:1.0.0": _in_m3(self._installed_ml + self._drawn_ml.used(second)),
            f"{self._GROUP_A}-0:2.0.0": _in_m3(self._drawn_ml.per_hour(second), "m3/h"),
            f"{self._GROUP_A}-0:1.2.0": self._due_date_value,
        }
        return Reading(time_us, values, self._serial)


class HotWaterMeter(WaterMeter):
    """The same taps draw less hot water than cold."""

    _GROUP_A = 9
    _ANNUAL_M3 = (12, 60, 30)


class HeatMeter:
    """District heat, whose water comes in hot and leaves cooler by a steady amount."""

    def __init__(self, seed: int, meter: str, zone: tzinfo = UTC) -> None:
        home = Home.draw(seed, meter)
        rng = home.rng("heat")
        self._taken_wh = Heating(home, zone, rng.triangular(4e6, 20e6, 9e6), _HOT_WATER_SHARE)
        self._installed_wh = rng.randrange(20_000_000)
        self._cooling_k = rng.randint(18, 32)
        self._serial = _serial(6, meter)

    def _millilitres(self, energy_wh: int) -> int:
        return int(1000 * energy_wh / (_WH_PER_LITRE_K * self._cooling_k))

    def reading(self, time_us: int) -> Reading:
        second = time_us // SECOND_US
        energy_wh = self._installed_wh + self._taken_wh.used(second)
        power_w = self._taken_wh.per_hour(second)
        flow_celsius = Decimal(min(550 + power_w // 30, 850)).scaleb(-1)
        values = {
            "6-0:1.0.0": Value(Decimal(energy_wh), "Wh"),
            "6-0:2.0.0": _in_m3(self._millilitres(energy_wh)),
            "6-0:8.0.0": Value(Decimal(power_w), "W"),
            "6-0:9.0.0": _in_m3(self._millilitres(power_w), "m3/h"),
            "6-0:10.0.0": Value(flow_celsius, "°C"),
            "6-0:11.0.0": Value(flow_celsius - self._cooling_k, "°C"),
        }
        return Reading(time_us, values, self._serial)


class CoolingMeter:
    """Its home is cooled as much as a heat meter's is warmed half a year later."""

    def __init__(self, seed: int, meter: str, zone: tzinfo = UTC) -> None:
        home = Home.draw(seed, meter)
        annual_wh = home.rng("cooling").triangular(5e5, 4e6, 1.5e6)
        self._removed_wh = Heating(home, zone, annual_wh, hot_water_share=0)
        self._serial = _serial(5, meter)

    def reading(self, time_us: int) -> Reading:
        second = time_us // SECOND_US + _HALF_YEAR_S
        values = {
            "5-0:1.0.0": Value(Decimal(self._removed_wh.used(second)), "Wh"),
            "5-0:8.0.0": Value(Decimal(self._removed_wh.per_hour(second)), "W"),
        }
        return Reading(time_us, values, self._serial)


class Allocator:
    """A heat cost allocator on one radiator. It counts units of its own, from zero each year."""

    def __init__(self, seed: int, meter: str, zone: tzinfo = UTC) -> None:
        home = Home.draw(seed, meter)
        annual_units = home.rng("allocator").triangular(200, 2500, 800)
        self._thousandths = Heating(home, zone, 1000 * annual_units, hot_water_share=0)
        self._serial = _serial(4, meter)
        self._zone = zone
        self._thousandths_on_due_dates: dict[int, int] = {}

    def _on_due_date(self, due_us: int) -> int:
        if due_us not in self._thousandths_on_due_dates:
            self._thousandths_on_due_dates[due_us] = self._thousandths.used(due_us // SECOND_US)
        return self._thousandths_on_due_dates[due_us]

    def reading(self, time_us: int) -> Reading:
        due_us = _due_date_us(time_us, self._zone)
        before_this_year = self._on_due_date(due_us)
        before_last_year = self._on_due_date(_due_date_us(time_us, self._zone, years_back=1))
        this_year = self._thousandths.used(time_us // SECOND_US) - before_this_year
        last_year = before_this_year - before_last_year
        values = {
            "4-0:1.0.0": Value(Decimal(this_year // 1000)),
            "4-0:1.2.0": Value(Decimal(last_year // 1000), None, due_us),
        }
        return Reading(time_us, values, self._serial)


# By the value of their `Medium`, which `--medium` takes. Each needs a seed, an id and a zone.
MEDIA: dict[str, Callable[[int, str, tzinfo], Display]] = {
    "electricity": Household,
    "gas": GasMeter,
    "water": WaterMeter,
    "heat": HeatMeter,
    "allocator": Allocator,
    "hot_water": HotWaterMeter,
    "cooling": CoolingMeter,
}
