"""Makes one meter's rows for a few months, from its counters and its gateway's profiles."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from vsmgw.consumption import names, notes, registers, remarks
from vsmgw.consumption.counters import Counters
from vsmgw.consumption.curve import NO_CURVE, Curve, Quality, Use
from vsmgw.consumption.decoding import Column
from vsmgw.consumption.notes import Notes
from vsmgw.consumption.registers import Division, Schedule, Schedules
from vsmgw.consumption.request import Request, Subject
from vsmgw.consumption.rows import Charge, Row
from vsmgw.metering import media, obis, series
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import Period
from vsmgw.metering.profiles import UNASSIGNED, Profile
from vsmgw.metering.reading import Value
from vsmgw.metering.series import EXACT

_NO_CHARGE = Charge()


class _Counter(NamedTuple):
    """All that its rows in every period have in common."""

    code: str
    # By unit: one heat meter counts Wh, and the next one J.
    curves: dict[str | None, Curve]
    medium: Medium | None
    schedule: Schedule | None
    # Whether its profiles' registers get rows of their own.
    has_registers: bool


class MeterRows:
    """The rows between some edges, by period and code."""

    def __init__(
        self,
        subject: Subject,
        request: Request,
        counters: Counters,
        notes: Notes,
        schedules: Schedules,
        profiles: Sequence[Profile],
        in_service: Period,
    ) -> None:
        self._subject = subject
        self._request = request
        self._found = counters
        self._notes = notes
        self._schedules = schedules
        self._profiles = profiles
        self._in_service = in_service

    def between(self, edges_us: Sequence[int]) -> Iterator[Row]:
        counters = self._counters(Period(edges_us[0], edges_us[-1]))
        codes = self._request.codes
        for period in map(Period._make, pairwise(edges_us)):
            for row in self._rows_of_period(counters, period):
                if not codes or row.obis in codes:
                    yield row

    def _counters(self, span: Period) -> list[_Counter]:
        columns = self._found.columns
        said = self._subject.meter.medium
        if not columns or (said and said not in map(self._medium, columns)):
            columns = columns | {names.usual_counter(said)}
        curves: dict[str, dict[str | None, Curve]] = {}
        for column in sorted(
            columns, key=lambda each: (obis.groups_of(each.code), each.unit or "")
        ):
            curve = self._found.curves.get(column, NO_CURVE)
            curves.setdefault(column.code, {})[column.unit] = curve
        found = []
        for code, by_unit in curves.items():
            medium = self._medium(Column(code, next(iter(by_unit))))
            if self._request.media and medium not in self._request.media:
                continue
            profiles = registers.profiles_of(self._profiles, code, curves)
            is_total = code == series.total_of(code)
            has_registers = is_total and registers.have_several_registers(profiles)
            schedule = self._schedules.of(profiles, span)
            found.append(_Counter(code, by_unit, medium, schedule, has_registers))
        return found

    def _medium(self, column: Column) -> Medium | None:
        said = self._subject.meter.medium
        if column not in self._found.columns:
            return said
        types = {code: Decimal(each.decode()) for code, each in self._found.device_types.items()}
        seen = media.medium_of(column.code, column.unit, types)
        # Many meters for hot water call themselves water meters.
        if said is Medium.HOT_WATER and seen is Medium.WATER:
            return said
        return seen

    def _rows_of_period(self, counters: Sequence[_Counter], period: Period) -> Iterator[Row]:
        # A profile's registers take the place of the meter's own, since they have the same codes.
        divided: set[str] = set()
        for counter in counters:
            if divided and series.total_of(counter.code) in divided:
                continue
            unit, use = _best_use(counter, period)
            curve = counter.curves[unit]
            total = self._row(counter, unit, period, use)
            schedule = counter.schedule
            division = None
            if schedule:
                division = schedule.divide(curve, unit, period, use, self._in_service)
            yield self._total_row(total, period, division)
            if division and counter.has_registers:
                divided.add(counter.code)
                yield from self._register_rows(total, use, period, division)

    def _total_row(self, total: Row, period: Period, division: Division | None) -> Row:
        if division and division.has_two_currencies:
            total = total._replace(note=notes.joined(total.note, notes.TWO_CURRENCIES))
        elif total.value is not None and not (division and division.charge.currency):
            note = self._notes.on_no_prices(total.obis, period)
            if note:
                total = total._replace(note=notes.joined(total.note, note))
        if division is None:
            return self._in_wanted_unit(total)
        row = self._charged(total, division.charge, division.unpriced)
        return self._with_flags(row, period) if row.charge.currency and division.unpriced else row

    def _register_rows(
        self, total: Row, total_use: Use, period: Period, division: Division
    ) -> Iterator[Row]:
        quantity, _, _ = total.obis.rpartition(".")
        is_in_doubt = total.quality > total_use.quality
        for share in division.shares:
            code = f"{quantity}.{share.register}"
            name = share.name or names.name_of(code)
            quality = share.use.quality
            if is_in_doubt:
                quality = max(quality, Quality.INCOMPLETE)
            note = None
            if share.register == UNASSIGNED:
                name = names.UNASSIGNED
                note = notes.UNASSIGNED
            elif quality >= Quality.INCOMPLETE:
                note = total.note or notes.SWITCH_IN_GAP
            row = total._replace(
                obis=code, value=share.use.value, quality=quality, register=name, note=note
            )
            row = self._charged(row, share.charge, share.unpriced)
            yield self._with_flags(row, period) if row.note else row

    def _charged(self, row: Row, charge: Charge, unpriced: Decimal | None) -> Row:
        """In the wanted unit."""
        if charge.currency and unpriced:
            lacking = self._in_wanted_unit(row._replace(value=unpriced))
            assert lacking.value is not None
            note = notes.on_unpriced(lacking.value, lacking.unit)
            row = row._replace(note=notes.joined(row.note, note))
        return self._in_wanted_unit(row._replace(charge=charge))

    def _with_flags(self, row: Row, period: Period) -> Row:
        """Readings that were left out may be why a row lacks a switch or a price."""
        note = row.note or ""
        if notes.FLAGGED in note or note == notes.ERASED:
            return row
        return row._replace(note=notes.joined(note, notes.on_flags(period, self._found.flags)))

    def _row(self, counter: _Counter, unit: str | None, period: Period, use: Use) -> Row:
        name, meter, gateway = self._subject
        curve = counter.curves[unit]
        quality = use.quality
        if quality >= Quality.INCOMPLETE:
            own_registers = self._registers_summed_in(Column(counter.code, unit))
            note: str | None = self._notes.on(use, period, curve, self._found.flags, own_registers)
        elif note := self._doubt(curve, period, use):
            quality = Quality.INCOMPLETE
        if curve.remarks:
            note = notes.joined(note, *remarks.texts_in(period, curve.remarks)) or None
        return Row(
            gateway=meter.gateway,
            meter=name,
            obis=counter.code,
            from_us=period.start_us,
            to_us=period.end_us,
            value=use.value,
            unit=unit,
            quality=quality,
            medium=counter.medium,
            label=meter.label,
            tenant=1 + bisect_right(gateway.tenant_changes_us, period.start_us),
            register=names.name_of(counter.code),
            charge=_NO_CHARGE,
            note=note,
        )

    def _registers_summed_in(self, total: Column) -> list[Curve]:
        if total not in self._found.summed:
            return []
        return [
            curve
            for column, curve in self._found.curves.items()
            if column != total and series.total_of(column.code) == total.code
        ]

    def _doubt(self, curve: Curve, period: Period, use: Use) -> str | None:
        """A month is billed, so it is complete only if interpolation cannot have moved it far."""
        if self._request.by != "month" or use.quality is not Quality.INTERPOLATED:
            return None
        assert use.value is not None
        error = curve.error(*period)
        least = float(use.value) - error
        if not error or 100 * error <= float(self._request.max_error_percent) * least:
            return None
        return notes.on_error(error, use.value)

    def _in_wanted_unit(self, row: Row) -> Row:
        if not self._request.in_kwh or row.unit != "Wh":
            return row
        kwh = None if row.value is None else row.value.scaleb(-3, EXACT)
        return row._replace(value=kwh, unit="kWh")


def _best_use(counter: _Counter, period: Period) -> tuple[str | None, Use]:
    uses = [(unit, curve.use(*period)) for unit, curve in counter.curves.items()]
    if len(uses) == 1:
        return uses[0]
    return min(uses, key=lambda found: _rank(*found))


def _rank(unit: str | None, use: Use) -> tuple[Quality, Decimal, bool]:
    """The curve in J also has what was counted in Wh. It is only taken if it tells more."""
    joules = series.in_unit(Value(use.value or Decimal(0), unit), "J") or Decimal(0)
    return use.quality, joules.copy_negate(), unit == "J"
