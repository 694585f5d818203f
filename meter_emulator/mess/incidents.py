"""What can happen to a meter. A new kind is a class here, and a line in `DECK`."""

from decimal import Decimal
from random import Random
from typing import ClassVar

from msgspec.structs import replace

from vsmgw.metering.periods import DAY_US, MINUTE_US, QUARTER_US, SECOND_US
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.metering.reading import Reading
from vsmgw.metering.series import EXPORTED, IMPORTED

GAS = "0-1:24.2.1"
COUNTERS = (IMPORTED, EXPORTED)
_WH_PER_MWH = 1_000_000


class Incident:
    """Something that begins on a quarter-hour. This base changes nothing."""

    name: ClassVar[str]
    # The counters whose bills it may leave incomplete.
    disturbs: ClassVar[tuple[str, ...]] = COUNTERS
    # The shortest and the longest that it lasts.
    minutes: ClassVar[tuple[int, int]] = (1, 1)

    def __init__(self, start_us: int, rng: Random) -> None:
        self.start_us = start_us
        self.end_us = start_us + rng.randint(*self.minutes) * MINUTE_US

    def taken_us(self, due_us: int) -> int:
        """When the report that is due then is really taken."""
        return due_us

    def spoil(self, reading: Reading, taken_us: int) -> Reading | None:
        """What is sent in place of a true reading, if anything is."""
        return reading


def _with_values(reading: Reading, numbers: dict[str, Decimal]) -> Reading:
    changed = {code: replace(reading.values[code], value=each) for code, each in numbers.items()}
    return replace(reading, values=reading.values | changed)


class Silence(Incident):
    """Nothing is sent, and nothing is made up for."""

    name = "silence"
    minutes = (20, 600)

    def spoil(self, reading: Reading, taken_us: int) -> Reading | None:
        return None


class MissedQuarters(Incident):
    """The reports around each quarter-hour are taken too early to count for it."""

    name = "missed_quarters"
    minutes = (20, 600)

    def __init__(self, start_us: int, rng: Random) -> None:
        super().__init__(start_us, rng)
        self._early_us = rng.randint(40, 240) * SECOND_US

    def taken_us(self, due_us: int) -> int:
        margin_us = 20 * SECOND_US
        is_near_quarter = (due_us + margin_us) % QUARTER_US <= 2 * margin_us
        return due_us - self._early_us if is_near_quarter else due_us


class DriftingClock(Incident):
    """The clock gains or loses up to five minutes, and is then set."""

    name = "drifting_clock"
    minutes = (240, 1440)

    def __init__(self, start_us: int, rng: Random) -> None:
        super().__init__(start_us, rng)
        self._final_s = rng.choice((-1, 1)) * rng.randint(15, 300)

    def spoil(self, reading: Reading, taken_us: int) -> Reading | None:
        share = (taken_us - self.start_us) / (self.end_us - self.start_us)
        return replace(reading, time_us=taken_us + round(share * self._final_s) * SECOND_US)


class FrozenClock(Incident):
    """The clock stands still while the counters go on."""

    name = "frozen_clock"
    minutes = (40, 360)

    def spoil(self, reading: Reading, taken_us: int) -> Reading | None:
        return replace(reading, time_us=self.start_us)


class UnsetClock(Incident):
    """After a power cut, the clock starts in 1970 or in 2000."""

    name = "unset_clock"
    minutes = (20, 360)

    def __init__(self, start_us: int, rng: Random) -> None:
        super().__init__(start_us, rng)
        self._first_us = rng.choice((0, EARLIEST_US)) + rng.randint(5, 60) * SECOND_US

    def spoil(self, reading: Reading, taken_us: int) -> Reading | None:
        return replace(reading, time_us=self._first_us + taken_us - self.start_us)


class StampedAhead(Incident):
    """A frame is stamped 30 days ahead."""

    name = "stamped_ahead"

    def spoil(self, reading: Reading, taken_us: int) -> Reading | None:
        return replace(reading, time_us=taken_us + 30 * DAY_US + 97 * SECOND_US)


class KwhAsWh(Incident):
    """The reader sends its kilowatt-hours as watt-hours."""

    name = "kwh_as_wh"
    minutes = (35, 35)

    def spoil(self, reading: Reading, taken_us: int) -> Reading | None:
        numbers = {code: reading.values[code].value.scaleb(-3) for code in COUNTERS}
        return _with_values(reading, numbers)


class BadFirstReading(Incident):
    """A reader that has just started sends 123 Wh."""

    name = "bad_first_reading"
    disturbs = (IMPORTED,)

    def spoil(self, reading: Reading, taken_us: int) -> Reading | None:
        if taken_us != self.start_us:
            return reading
        return _with_values(reading, {IMPORTED: Decimal(123)})


class Change(Incident):
    """From its start on, counters go on from other values."""

    is_another_meter: ClassVar[bool] = False

    def restart(self, shown: dict[str, Decimal]) -> dict[str, Decimal]:
        """The new values of those counters that it changes."""
        return dict.fromkeys(self.disturbs, Decimal(0))


class Reset(Change):
    """Both counters go to 0."""

    name = "reset"


class ExportReset(Change):
    """Only 2.8.0 goes to 0. Without solar panels, it stays there."""

    name = "export_reset"
    disturbs = (EXPORTED,)


class GasExchange(Change):
    """The gas meter is taken out, and its counter stays at 0."""

    name = "gas_exchange"
    disturbs = (GAS,)


class SwapToNew(Change):
    """A meter from the factory takes over."""

    name = "swap_to_new"
    is_another_meter = True


class SwapToUsed(Change):
    """A meter takes over that has counted much more in another house."""

    name = "swap_to_used"
    is_another_meter = True

    def __init__(self, start_us: int, rng: Random) -> None:
        super().__init__(start_us, rng)
        # Without a serial number, nothing could tell a small step from consumption.
        self._more_wh = rng.randint(20 * _WH_PER_MWH, 60 * _WH_PER_MWH)

    def restart(self, shown: dict[str, Decimal]) -> dict[str, Decimal]:
        return {code: self._used_count(shown[code]) for code in COUNTERS}

    def _used_count(self, old_wh: Decimal) -> Decimal:
        used_wh = old_wh + self._more_wh
        # Nor could anything tell a thousand times the old count from a wrong unit.
        return 2 * used_wh if 900 * old_wh < used_wh < 1100 * old_wh else used_wh


DECK: tuple[type[Incident], ...] = (
    Silence,
    MissedQuarters,
    DriftingClock,
    FrozenClock,
    UnsetClock,
    StampedAhead,
    KwhAsWh,
    Reset,
    ExportReset,
    GasExchange,
    SwapToNew,
    SwapToUsed,
)
