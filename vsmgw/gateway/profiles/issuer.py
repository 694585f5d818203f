"""Stores results in one transaction with the pointers and dirty periods that they settle."""

from collections.abc import Sequence
from typing import Protocol

from vsmgw.gateway.profiles.calculator import Calculator
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import MINUTE_US, SECOND_US, TOLERANCE_US, Period
from vsmgw.metering.profiles import Profile
from vsmgw.metering.times import format_time
from vsmgw.service.clock import Clock
from vsmgw.storage.records import Change, Records, Result

# Time for a period's last reading to arrive, so that punctual meters cause no revisions.
_GRACE_US = 3 * SECOND_US
# The same for the reading after the end, which an interpolation needs.
_INTERPOLATION_GRACE_US = 5 * MINUTE_US
_RESULTS_AT_ONCE = 25


class ResultDelivery(Protocol):
    """Delivers the results that the evaluator has stored."""

    def announce(self, results: Sequence[Result]) -> None: ...

    async def look_for_unsent(self) -> None: ...


def due_us(profile: Profile, period: Period) -> int:
    # For billing, a reading that is taken a little after the end still counts as taken on it.
    tolerance_us = TOLERANCE_US if profile.for_billing else 0
    waiting_us = min(profile.interpolation_us, _INTERPOLATION_GRACE_US)
    return period.end_us + tolerance_us + waiting_us + _GRACE_US


class Issuer:
    """Keeps the pointers, and gathers results until they are stored."""

    def __init__(
        self, records: Records, calculator: Calculator, sender: ResultDelivery, clock: Clock
    ) -> None:
        self._records = records
        self._calculator = calculator
        self._sender = sender
        self._clock = clock
        # By gateway and profile key.
        self._pointers: dict[tuple[str, str], int] = {}
        self.unstored = Change()
        self.read_ahead = calculator.new_read_ahead()

    async def start_from_storage(self) -> None:
        await self._sender.look_for_unsent()
        stored = await self._records.documents("pointer")
        self._pointers = {key: int(data) for key, data in stored.items()}
        self.unstored = Change()

    async def store(self) -> None:
        change = self.unstored
        self.unstored = Change()
        if change.documents or change.results or change.handled:
            await self._records.apply(change)
            self._sender.announce(change.results)

    def pointer_us(self, gateway: str, profile: Profile) -> int:
        pointer_us = self._pointers.get((gateway, profile.key), profile.since_us)
        return max(pointer_us, self._calculator.kept_from_us(gateway, profile))

    def move_pointer(self, gateway: str, profile: Profile, time_us: int) -> None:
        self._pointers[gateway, profile.key] = time_us
        self.unstored.documents["pointer", gateway, profile.key] = b"%d" % time_us

    async def last_result(self, gateway: str, profile: Profile, period: Period) -> Result | None:
        # Between two results, each pointer agrees with the results before it.
        if len(self.unstored.results) >= _RESULTS_AT_ONCE:
            await self.store()
        return await self._records.latest(gateway, profile.key, period.start_us)

    async def issue_if_changed(
        self, gateway: str, profile: Profile, period: Period, last: Result | None
    ) -> None:
        calculation = await self._calculator.result(gateway, profile, period, self.read_ahead)
        if period.start_us < self._calculator.kept_from_us(gateway, profile):
            return
        digest = calculation.digest()
        # Readings only ever come in. Fewer of them means that retention has taken some.
        if last is not None and (digest == last.digest or calculation.weight < last.weight):
            return
        # Billing must hear of a gap, but an empty list of samples is of no use.
        if not calculation.weight and not profile.for_billing:
            return
        revision = last.revision + 1 if last else 1
        result = Result(
            gateway=gateway,
            profile=profile.key,
            start_us=period.start_us,
            revision=revision,
            digest=digest,
            weight=calculation.weight,
            billing=profile.for_billing,
            recipient=profile.recipient,
            pseudonym=profile.pseudonym,
            text=calculation.text(revision),
        )
        self.unstored.results.append(result)
        if last and profile.for_billing:
            detail = f"{profile.name} from {format_time(period.start_us)}: revision {revision}"
            self.unstored.notes.append(Note(gateway, "calibration", "result revised", detail))
            # The consumer log's new lines are read by whoever lives there now.
            if self._clock.now_us() < self._calculator.billed_span(gateway, period.start_us).end_us:
                self.unstored.notes.append(Note(gateway, "consumer", "result revised", detail))
