"""What was true of one household, which no gateway knows."""

from decimal import Decimal

from meter_emulator.mess import MessyMeter
from meter_emulator.mess.incidents import Incident
from vsmgw.metering.periods import QUARTER_US, Period
from vsmgw.metering.reading import Reading
from vsmgw.metering.series import IMPORTED

# How far around an incident a bill may have gaps. A gateway needs time to believe a new level.
_DOUBT_BEFORE_US = 4 * QUARTER_US
_DOUBT_AFTER_US = 8 * QUARTER_US


class Truth:
    """A household's energy and its meter's registers at each quarter-hour."""

    def __init__(self, gateway: str, name: str, meter: MessyMeter, span: Period) -> None:
        self.gateway = gateway
        self.name = name
        # The others send in real time or never, so nothing is known of their past.
        self.is_replayed = meter.character.sends and meter.character.has_clock
        self.incidents: list[Incident] = meter.incidents(span.end_us + _DOUBT_BEFORE_US)
        self._meter = meter
        self._used: dict[int, Reading] = {}
        self._shown: dict[int, Reading] = {}

    def used_wh(self, code: str, from_us: int, to_us: int) -> Decimal:
        for time_us in (from_us, to_us):
            if time_us not in self._used:
                self._used[time_us] = self._meter.household.reading(time_us)
        return self._used[to_us].values[code].value - self._used[from_us].values[code].value

    def shown_wh(self, code: str, time_us: int) -> Decimal:
        """The register of the meter that was installed then."""
        if time_us not in self._shown:
            self._shown[time_us] = self._meter.true_reading(time_us)
        return self._shown[time_us].values[code].value

    def may_be_unknown(self, code: str, time_us: int) -> bool:
        """Whether a gateway has a reason not to know this counter then."""
        if not self.is_replayed or self._follows_incident(code, time_us):
            return True
        # After a reset, solar panels can keep 1.8.0 at 0 for hours. So does a reader's placeholder.
        recent = range(time_us - _DOUBT_AFTER_US, time_us + 1, QUARTER_US)
        return code == IMPORTED and any(self.shown_wh(code, each) == 0 for each in recent)

    def _follows_incident(self, code: str, time_us: int) -> bool:
        return any(
            each.start_us - _DOUBT_BEFORE_US <= time_us <= each.end_us + _DOUBT_AFTER_US
            for each in self.incidents
            if code in each.disturbs
        )
