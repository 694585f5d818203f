"""One household's meter with all that happens to it."""

from bisect import bisect_right
from collections.abc import Iterator
from decimal import Decimal
from operator import attrgetter
from typing import NamedTuple

from meter_emulator.mess.character import Character
from meter_emulator.mess.incidents import (
    COUNTERS,
    DECK,
    GAS,
    BadFirstReading,
    Change,
    GasExchange,
    Incident,
)
from meter_emulator.model import FIRST_US, Display, Household
from vsmgw.metering.periods import DAY_US, HOUR_US, QUARTER_US
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.series import EXPORTED, IMPORTED

_MEAN_PAUSE_US = 2 * DAY_US
_GAS_M3_PER_HOUR = Decimal("0.125")
# Testing at the factory leaves a little on 2.8.0, even where nothing is ever exported.
_FACTORY_EXPORT_WH = Decimal(3)
_START = attrgetter("start_us")


class _Installation(NamedTuple):
    """The meter as it is between two changes. It shows the household's counters plus `offsets`."""

    start_us: int
    offsets: dict[str, Decimal]
    # None until an incident brings another meter.
    serial: str | None
    has_gas_meter: bool = True


class MessyMeter:
    """What it reports depends on its household's seed, its character and `start_us` alone."""

    def __init__(
        self,
        household: Household,
        character: Character,
        start_us: int,
        *,
        with_gas: bool,
        display: Display | None = None,
    ) -> None:
        """`display` is what it would show without incidents, if not the household's own."""
        self.household = household
        self._display = display or household
        self.character = character
        self._with_gas = with_gas
        self._rng = household.home.rng("mess")
        offsets = {IMPORTED: Decimal(0), EXPORTED: _FACTORY_EXPORT_WH}
        self._installations = [_Installation(0, offsets, None)]
        self._incidents: list[Incident] = []
        if character.starts_badly:
            self._incidents.append(BadFirstReading(start_us, self._rng))
        self._dealer = self._deal(start_us)
        self._next = next(self._dealer) if character.has_incidents else None

    def _deal(self, after_us: int) -> Iterator[Incident]:
        deck = [kind for kind in DECK if self._with_gas or kind is not GasExchange]
        while True:
            self._rng.shuffle(deck)
            for kind in deck:
                pause_us = round(self._rng.expovariate(1 / _MEAN_PAUSE_US))
                quarter = (after_us + pause_us) // QUARTER_US + 2
                incident = kind(quarter * QUARTER_US, self._rng)
                after_us = incident.end_us
                yield incident

    def _plan_until(self, time_us: int) -> None:
        while self._next is not None and self._next.start_us <= time_us:
            self._incidents.append(self._next)
            if isinstance(self._next, Change):
                self._installations.append(self._after(self._next))
            self._next = next(self._dealer)

    def _after(self, change: Change) -> _Installation:
        before = self._installations[-1]
        used = self._display.reading(change.start_us).values
        shown = {code: used[code].value + before.offsets[code] for code in COUNTERS}
        restarted = change.restart(shown)
        offsets = {code: restarted.get(code, shown[code]) - used[code].value for code in COUNTERS}
        serial = before.serial
        if change.is_another_meter:
            serial = f"1XMP00{self._rng.randrange(10**8):08}"
        has_gas_meter = before.has_gas_meter and GAS not in restarted
        return _Installation(change.start_us, offsets, serial, has_gas_meter)

    def incidents(self, until_us: int) -> list[Incident]:
        """Those that have begun by then."""
        self._plan_until(until_us)
        return [each for each in self._incidents if each.start_us <= until_us]

    def true_reading(self, time_us: int) -> Reading:
        """What its display shows, with the true time."""
        self._plan_until(time_us)
        place = bisect_right(self._installations, time_us, key=_START)
        installation = self._installations[place - 1]
        undisturbed = self._display.reading(time_us)
        values = undisturbed.values
        for code, offset in installation.offsets.items():
            values[code] = Value(values[code].value + offset, "Wh")
        if self._with_gas:
            hours = (time_us - FIRST_US) // HOUR_US
            volume = hours * _GAS_M3_PER_HOUR if installation.has_gas_meter else Decimal(0)
            values[GAS] = Value(volume, "m3", FIRST_US + hours * HOUR_US)
        serial = installation.serial or undisturbed.serial
        return Reading(time_us, values, serial if self.character.has_serial else None)

    def report(self, due_us: int) -> Reading | None:
        """What it sends when a report is due, if anything."""
        if not self.character.sends:
            return None
        self._plan_until(due_us)
        place = bisect_right(self._incidents, due_us, key=_START)
        if not place or self._incidents[place - 1].end_us <= due_us:
            return self.true_reading(due_us)
        incident = self._incidents[place - 1]
        taken_us = incident.taken_us(due_us)
        return incident.spoil(self.true_reading(taken_us), taken_us)
