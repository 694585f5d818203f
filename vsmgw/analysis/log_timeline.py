"""The records of failure logs on one calendar, as runs and outages of each host."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

import msgspec

from vsmgw import failurelog
from vsmgw.durations import SECONDS
from vsmgw.failurelog import Exposure, Failure, Fault, Record
from vsmgw.reliability.fleet import DATA_KINDS, Fleet, Outage, UpTime

# A failure may be dated a little after the last probe that found its host up.
_SLACK = timedelta(seconds=5)


class _Service(NamedTuple):
    """What identifies a host or a concentrator across logs."""

    site: str
    component: str
    host: str


class Timeline:
    """Knows when each service was up, and so how long a failure without a recovery has lasted."""

    def __init__(self, records: list[Record], unit: str) -> None:
        self._unit = unit
        self._runs = _runs_by_service(each for each in records if isinstance(each, Exposure))
        self._zero = min((record.start for record in records), default=datetime.min)
        self._last_seen: dict[str, datetime] = {}
        for record in records:
            if isinstance(record, Fault):
                # It says what a campaign did, not that anyone was watching.
                continue
            latest = max(failurelog.times_of(record).values())
            self._last_seen[record.site] = max(latest, self._last_seen.get(record.site, latest))

    def fleet(
        self, component: str, is_selected: Callable[[Record], bool], failures: Iterable[Failure]
    ) -> Fleet:
        runs = (run for runs in self._runs.values() for run in runs if is_selected(run))
        up_times = tuple(map(self._up_time, runs))
        return Fleet(up_times, tuple(map(self.outage, failures)), self._unit, component)

    def outage(self, failure: Failure) -> Outage:
        end = failure.recovered or self._end_without_recovery(failure)
        is_open = end is None
        length: float | None = self._length((end or self._last_seen[failure.site]) - failure.start)
        if is_open and not length:
            length = None
        fault = f"{failure.site} {failure.fault or failure.id}" if failure.injected else None
        return Outage(
            host=self._name(failure),
            version=failure.version,
            kind=failure.kind,
            start=self._moment(failure.start),
            length=length,
            is_open=is_open,
            fault=fault,
        )

    def was_up_before(self, failure: Failure) -> bool:
        earlier, _ = self._runs_around(failure)
        return earlier is not None and failure.start <= earlier.end + _SLACK

    def _up_time(self, run: Exposure) -> UpTime:
        start = self._moment(run.start)
        return UpTime(self._name(run), run.version, start, self._moment(run.end), run.site)

    def _end_without_recovery(self, failure: Failure) -> datetime | None:
        """A writer that was killed never logs the recovery, but later up-time shows it."""
        if failure.kind in DATA_KINDS:
            return failure.start
        _, later = self._runs_around(failure)
        return later.start if later else None

    def _runs_around(self, failure: Failure) -> tuple[Exposure | None, Exposure | None]:
        """The service's last run that began by the failure's start, and its next."""
        runs = self._runs.get(_service(failure), [])
        index = bisect_right(runs, failure.start, key=lambda run: run.start)
        earlier = runs[index - 1] if index else None
        later = runs[index] if index < len(runs) else None
        return earlier, later

    def _name(self, record: Record) -> str:
        return record.host if len(self._last_seen) == 1 else f"{record.site}/{record.host}"

    def _moment(self, time: datetime) -> float:
        return self._length(time - self._zero)

    def _length(self, length: timedelta) -> float:
        return length.total_seconds() / SECONDS[self._unit]


def _runs_by_service(exposures: Iterable[Exposure]) -> dict[_Service, list[Exposure]]:
    """Joins the stretches of one release that adjoin. What overlaps counts once."""
    found: dict[_Service, list[Exposure]] = defaultdict(list)
    for exposure in sorted(exposures, key=lambda exposure: exposure.start):
        runs = found[_service(exposure)]
        last = runs[-1] if runs else None
        start = max(exposure.start, last.end) if last else exposure.start
        if exposure.end <= start:
            continue
        if last and last.end == start and last.version == exposure.version:
            runs[-1] = msgspec.structs.replace(last, end=exposure.end)
        else:
            runs.append(msgspec.structs.replace(exposure, start=start))
    return found


def _service(record: Record) -> _Service:
    return _Service(record.site, record.component, record.host)
