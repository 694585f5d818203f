"""What a home's meter shows at any moment."""

import math
import zlib
from collections import deque
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal

from meter_emulator.model.budget import WALLBOX_W, Home
from meter_emulator.model.day import FIRST_HOUR, MINUTES, Day, plan_day
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import to_us

_DAY_ZERO_S = to_us(datetime(2020, 1, 1, FIRST_HOUR, tzinfo=UTC)) // 1_000_000
# Day zero has begun in every zone by then.
FIRST_US = to_us(datetime(2020, 1, 2, tzinfo=UTC))
_US_PER_TENTH_HOUR = 360_000_000


def _noise(key: int, index: int) -> float:
    """A number in [0, 1) that can be had for any index, without those before it."""
    mixed = (key * 0x9E3779B97F4A7C15 + index) & 0xFFFFFFFFFFFFFFFF
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = ((mixed ^ mixed >> 29) * factor) & 0xFFFFFFFFFFFFFFFF
    return (mixed >> 11) / 2**53


def _drift(key: int, second: int, period_s: int) -> float:
    """Wanders between -1 and 1."""
    index, into = divmod(second, period_s)
    one = _noise(key, index)
    other = _noise(key, index + 1)
    return 2 * (one + (other - one) * into / period_s) - 1


@dataclass
class _Curtailment:
    """How far limits have put the home behind its plan by `second`, in watt-seconds."""

    began: int
    second: int
    limit_w: int = WALLBOX_W
    # Limits that are not in force yet, each with its first second.
    coming: deque[tuple[int, int]] = field(default_factory=deque)
    owed_to_car: int = 0
    less_imported: int = 0
    less_exported: int = 0


class Household:
    """Power is a whole number of watts for each second, and the counters are its integral.

    Values depend on seed, meter, zone and time alone, until `limit_wallbox` is called.
    """

    def __init__(self, seed: int, meter: str, zone: tzinfo = UTC) -> None:
        self.home = Home.draw(seed, meter)
        self._key = zlib.crc32(f"{seed}/{meter}".encode())
        self._grid_key = zlib.crc32(f"{seed}/grid".encode())
        self.serial = f"1XMP00{zlib.crc32(meter.encode()) % 10**8:08}"
        self._zone = zone
        self._standard = min(self._offset(_DAY_ZERO_S + days * 86400) for days in (0, 182))
        self._day_zero_s = _DAY_ZERO_S - int(self._standard.total_seconds())
        # The day that was last asked for.
        self._day_number = -1
        self._day: Day | None = None
        self._curtailment: _Curtailment | None = None

    def reading(self, time_us: int) -> Reading:
        second, fraction_us = divmod(time_us, 1_000_000)
        power_w = self.power_w(second)
        imported, exported = (
            (energy_ws * 1_000_000 + max(flow_w, 0) * fraction_us) // _US_PER_TENTH_HOUR
            for energy_ws, flow_w in zip(self.energy_ws(second), (power_w, -power_w), strict=True)
        )
        # The line sags under load and rises with feed-in. The whole grid has one frequency.
        volts = 231 + 2 * _drift(self._key + 1, second, 600) - power_w / 2500
        volts += 0.3 * _drift(self._key + 2, second, 5)
        hertz = 50 + 0.04 * _drift(self._grid_key, second, 45)
        values = {
            "1-0:1.8.0": Value(Decimal(imported).scaleb(-1), "Wh"),
            "1-0:2.8.0": Value(Decimal(exported).scaleb(-1), "Wh"),
            "1-0:16.7.0": Value(Decimal(power_w), "W"),
            "1-0:32.7.0": Value(Decimal(f"{volts:.1f}"), "V"),
            "1-0:31.7.0": Value(Decimal(f"{abs(power_w) / 3 / volts:.2f}"), "A"),
            "1-0:14.7.0": Value(Decimal(f"{hertz:.2f}"), "Hz"),
        }
        return Reading(time_us, values, self.serial)

    def power_w(self, second: int) -> int:
        """At the grid connection, during that second since 1970. Feed-in is negative."""
        return self.wallbox_w(second) + self._home_w(second)

    def wallbox_w(self, second: int) -> int:
        day, minute = self._locate(second)
        behind = self._advance(second)
        if behind is None:
            return day.wallbox_w(minute)
        return min(behind.limit_w, day.wallbox_w(minute) + behind.owed_to_car)

    def energy_ws(self, second: int) -> tuple[int, int]:
        """Imported and exported before that second, exactly."""
        behind = self._advance(second)
        day, minute = self._locate(second)
        flowed = (day.home_w[minute] + day.wallbox_w(minute)) * (second % 60)
        flowed += self._ripple_ws(day.home_w[minute], second)
        imported = 60 * day.imported[minute] + max(flowed, 0)
        exported = 60 * day.exported[minute] + max(-flowed, 0)
        if behind is None:
            return imported, exported
        return imported - behind.less_imported, exported - behind.less_exported

    def limit_wallbox(self, limit_w: int | None, time_us: int) -> None:
        """Cap the wallbox from the second after `time_us`; None lifts the cap.

        The car makes up for it later. Counters only ever fall behind those of a run without
        limits, so a later run does not see them go back. From now on, time must not go back.
        """
        if limit_w is not None and limit_w < 0:
            raise ValueError("a wallbox's limit cannot be negative")
        second = time_us // 1_000_000 + 1
        behind = self._curtail_from(second)
        behind.coming.append((second, WALLBOX_W if limit_w is None else min(limit_w, WALLBOX_W)))

    def plug_in(self, energy_wh: int, time_us: int) -> None:
        """A car that the plan did not foresee. Its energy puts the counters ahead of the plan."""
        second = time_us // 1_000_000
        behind = self._curtail_from(second)
        behind.owed_to_car += 3600 * energy_wh

    def _curtail_from(self, second: int) -> _Curtailment:
        if self._curtailment is None:
            self._curtailment = _Curtailment(second, second)
        return self._curtailment

    def _advance(self, second: int) -> _Curtailment | None:
        """Brings the curtailment up to that second. None if there is none by then."""
        behind = self._curtailment
        if behind is None or second < behind.began:
            return None
        if second < behind.second:
            raise ValueError(
                "once its wallbox has been limited, a household cannot go back in time"
            )
        while behind.coming:
            since, limit_w = behind.coming[0]
            if since > second:
                break
            behind.coming.popleft()
            self._run_until(behind, since)
            behind.limit_w = limit_w
        self._run_until(behind, second)
        return behind

    def _run_until(self, behind: _Curtailment, second: int) -> None:
        while behind.second < second:
            day, minute = self._locate(behind.second)
            planned_w = day.wallbox_w(minute)
            actual_w = min(behind.limit_w, planned_w + behind.owed_to_car)
            if actual_w == planned_w:
                behind.second = min(second, (behind.second // 60 + 1) * 60)
                continue
            home_w = self._home_w(behind.second)
            behind.owed_to_car += planned_w - actual_w
            behind.less_imported += max(home_w + planned_w, 0) - max(home_w + actual_w, 0)
            behind.less_exported += min(home_w + actual_w, 0) - min(home_w + planned_w, 0)
            behind.second += 1

    def _home_w(self, second: int) -> int:
        day, minute = self._locate(second)
        mean_w = day.home_w[minute]
        return mean_w + self._ripple_ws(mean_w, second + 1) - self._ripple_ws(mean_w, second)

    def _ripple_ws(self, mean_w: int, second: int) -> int:
        """How far the counter strays from the minute's line: too little to turn the flow round."""
        return math.trunc(mean_w * _noise(self._key, second) / 40) if second % 60 else 0

    def _locate(self, second: int) -> tuple[Day, int]:
        number, minute = divmod((second - self._day_zero_s) // 60, MINUTES)
        if number < 0:
            raise ValueError("emulated households begin in 2020")
        if self._day is None or self._day_number != number:
            shift = self._offset(self._day_zero_s + number * 86400 + 43200) - self._standard
            self._day = plan_day(self.home, number, shift / timedelta(hours=1))
            self._day_number = number
        return self._day, minute

    def _offset(self, second: int) -> timedelta:
        return datetime.fromtimestamp(second, self._zone).utcoffset() or timedelta()
