"""The records of failure logs on one calendar, as runs and outages of each host."""

from collections.abc import Callable, Collection, Iterable
from datetime import datetime, timedelta

from vsmgw.durations import SECONDS
from vsmgw.failure_history import FailureHistory
from vsmgw.failurelog import Exposure, Failure, Record
from vsmgw.reliability.fleet import Fleet, Outage, UpTime


class Timeline:
    """Gives a history's times as numbers in one unit, counted from its first record."""

    def __init__(self, records: list[Record], unit: str) -> None:
        self._unit = unit
        self._history = FailureHistory(records)
        self.failures = self._history.failures
        self.runs = list(self._history.runs())
        self._zero = min((record.start for record in records), default=datetime.min)

    def fleet(
        self, component: str, is_selected: Callable[[Record], bool], failures: Iterable[Failure]
    ) -> Fleet:
        runs = filter(is_selected, self.runs)
        up_times = tuple(map(self._up_time, runs))
        return Fleet(up_times, tuple(map(self.outage, failures)), self._unit, component)

    def outage(self, failure: Failure) -> Outage:
        down = self._history.down_time(failure)
        length = down.length
        fault = f"{failure.site} {failure.fault or failure.id}" if failure.injected else None
        return Outage(
            host=self._history.name_of(failure),
            version=failure.version,
            kind=failure.kind,
            start=self._moment(failure.start),
            length=None if length is None else self._length(length),
            is_open=down.is_open,
            fault=fault,
            is_partly_seen=down.is_partly_seen,
        )

    def was_up_before(self, failure: Failure) -> bool:
        return self._history.was_up_before(failure)

    def warnings(self, components: Collection[str]) -> list[str]:
        return self._history.warnings(components)

    def _up_time(self, run: Exposure) -> UpTime:
        return UpTime(
            host=self._history.name_of(run),
            version=run.version,
            start=self._moment(run.start),
            end=self._moment(run.end),
            site=run.site,
            continues=self._history.continues(run),
        )

    def _moment(self, time: datetime) -> float:
        return self._length(time - self._zero)

    def _length(self, length: timedelta) -> float:
        return length.total_seconds() / SECONDS[self._unit]
