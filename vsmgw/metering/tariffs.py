"""The BSI's tariff use cases (TAF), for one meter and one period.

Each is a function of the readings alone, so lateness and restarts cannot change a result.

- TAF1, TAF6 and TAF7 list a counter's points (see series.py) at given quarter-hours.
- TAF2 puts the energy between each two points into a register (see registers.py).
- TAF9, TAF10 and TAF14 take one sample from each interval.

Unless a profile interpolates (boundaries.py), billing uses only *punctual* points, which were read
within 9 s of their quarter-hour. Where some are *late*, by up to 65 s, a result also says what the
same rule gives with those.
"""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

from vsmgw.metering import body, channels, series
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.series import EXACT, POWER_OUT, Point
from vsmgw.metering.times import format_time

Json = dict[str, Any]

# Gateways that are due together have rows for the same times.
_format_row_time = lru_cache(1024)(format_time)


def _quantity(value: Decimal, unit: str | None) -> Json:
    return {"value": format(value, "f"), "unit": unit}


def punctual(lines: Mapping[str, Sequence[Point]]) -> dict[str, list[Point]]:
    return {code: [point for point in line if point.punctual] for code, line in lines.items()}


def punctual_or_late(lines: Mapping[str, Sequence[Point]]) -> dict[str, list[Point]]:
    return {
        code: [point for point in line if point.punctual or point.late]
        for code, line in lines.items()
    }


def has_late(lines: Mapping[str, Sequence[Point]]) -> bool:
    return any(point.late for line in lines.values() for point in line)


def readings_at(lines: Mapping[str, Sequence[Point]], quarters: Iterable[int]) -> list[Json]:
    """TAF1, TAF6 and TAF7. A gap is listed, with no values; nothing is estimated."""
    rows: dict[int, Json] = {
        quarter_us: {"time": _format_row_time(quarter_us), "status": "missing", "values": {}}
        for quarter_us in quarters
    }
    for code, line in lines.items():
        for point in line:
            if row := rows.get(point.quarter_us):
                is_late = point.late or row["status"] == "late"
                row["status"] = "late" if is_late else "ok"
                row["values"][code] = _quantity(point.value, point.unit)
                if point.time_us != point.quarter_us:
                    row["values"][code]["time"] = format_time(point.time_us)
                if point.serial is not None:
                    row["serial"] = point.serial
    return list(rows.values())


def readings_with_quality(
    lines: Mapping[str, Sequence[Point]], quarters: Sequence[int]
) -> list[Json]:
    """The same for a profile that interpolates. Each value and row says how it came about."""
    rows = dict(zip(quarters, readings_at(lines, quarters), strict=True))
    for code, line in lines.items():
        for point in line:
            if row := rows.get(point.quarter_us):
                quality = "interpolated" if point.is_interpolated else "measured"
                row["values"][code]["quality"] = quality
                if point.is_interpolated:
                    row["status"] = quality
    for row in rows.values():
        row["quality"] = "measured" if row["status"] == "ok" else row["status"]
    return list(rows.values())


def breaks(lines: Mapping[str, Sequence[Point]]) -> list[Json]:
    """TAF1 and TAF7: the gaps across which the difference of a counter's values is no energy."""
    return [
        {**gap(earlier.quarter_us, later.quarter_us, "meter_changed"), "obis": code}
        for code, line in lines.items()
        for earlier, later, energy in series.steps(line)
        if energy is None
    ]


def gap(from_us: int, to_us: int, cause: str, register: int | None = None) -> Json:
    """`register` has the gap's energy. It is None where that is unknown."""
    return {
        "from": format_time(from_us),
        "to": format_time(to_us),
        "cause": cause,
        "register": register,
    }


def _feed_in(values: Mapping[str, Value]) -> Value | None:
    if POWER_OUT in values:
        return values[POWER_OUT]
    net = values.get(series.POWER)
    if net is None:
        return None
    return Value(net.value.copy_negate() if net.value < 0 else Decimal(0), "W")


def _value_of(values: Mapping[str, Value], code: str) -> Value | None:
    """A value that the meter does not send may follow from those that it does."""
    if code == POWER_OUT:
        return _feed_in(values)
    if code == series.POWER:
        net_w = series.power_w(values)
        return None if net_w is None else Value(net_w, "W")
    if series.is_counter(code):
        return series.counter(values, code)
    return values.get(code)


class Sampler:
    """TAF9, TAF10 and TAF14: each value's first plausible reading in each interval.

    Without `exact_times`, a sample keeps nothing that could tell which meter it is from.
    """

    def __init__(self, codes: Sequence[str], every_s: int, *, exact_times: bool) -> None:
        self._codes = codes
        self._every_us = every_s * SECOND_US
        self._exact_times = exact_times
        # By the interval's start, and then by code.
        self._samples: dict[int, Json] = {}
        # The same if another channel stands in for channel 0, which only the end will tell.
        self._stand_in_samples: dict[int, Json] = {}
        self._sent_codes: set[str] = set()
        self._stand_in: str | None = None
        self._known_layouts: set[bytes] = set()

    def add_body(self, time_us: int, data: bytes) -> None:
        """As `add`. It unpacks no reading that has neither a new code nor a missing sample."""
        layout, _, _ = data.partition(b"|")
        if layout in self._known_layouts and self._has_all_samples(time_us):
            return
        self._known_layouts.add(layout)
        self.add(time_us, body.unpack(time_us, data))

    def _has_all_samples(self, time_us: int) -> bool:
        interval_us = time_us - time_us % self._every_us
        if len(self._samples.get(interval_us, ())) < len(self._codes):
            return False
        if not self._stand_in:
            return True
        return len(self._stand_in_samples.get(interval_us, ())) == len(self._codes)

    def add(self, time_us: int, reading: Reading) -> None:
        """Readings must come in the order of time."""
        if not self._sent_codes.issuperset(reading.values):
            self._sent_codes.update(reading.values)
            self._stand_in = channels.stand_in(self._sent_codes)
        values = reading.plausible_values()
        self._add_to(self._samples, time_us, reading, values)
        if self._stand_in:
            values_on_zero = channels.with_channel_zero(values, self._stand_in)
            self._add_to(self._stand_in_samples, time_us, reading, values_on_zero)

    def _add_to(
        self, kept: dict[int, Json], time_us: int, reading: Reading, values: Mapping[str, Value]
    ) -> None:
        interval_us = time_us - time_us % self._every_us
        samples = kept.get(interval_us, {})
        for code in self._codes:
            # What is left of a total's registers must not pass for it.
            is_spoilt = bool(reading.implausible) and series.is_counter(code) and code not in values
            if code in samples or is_spoilt:
                continue
            if value := _value_of(values, code):
                samples[code] = self._sample(value, value.time_us or time_us, interval_us)
                kept[interval_us] = samples

    def _sample(self, value: Value, time_us: int, interval_us: int) -> Json:
        if not self._exact_times:
            # The number of decimals would tell a meter's make.
            return _quantity(value.value.normalize(EXACT), value.unit)
        sample = _quantity(value.value, value.unit)
        if time_us != interval_us:
            sample["time"] = format_time(time_us)
        return sample

    def readings(self) -> list[Json]:
        kept = self._samples | self._stand_in_samples if self._stand_in else self._samples
        return [
            {"time": _format_row_time(interval_us), "status": "ok", "values": samples}
            for interval_us, samples in kept.items()
        ]
