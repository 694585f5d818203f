"""What the records of failure logs say together: when each service was up, and when it was down.

`vsmgw fit` and the console both go by this, so that they agree. It takes records in steady time,
as `failurelog.at_offset(record, 0)` gives them.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

import msgspec

from vsmgw import failurelog
from vsmgw.failurelog import DATA_KINDS, Exposure, Failure, Fault, Record

# A failure may be dated a little after the last probe that found its host up.
_SLACK = timedelta(seconds=5)


class _Service(NamedTuple):
    """What identifies a host or a concentrator across logs."""

    site: str
    component: str
    host: str


class FailureHistory:
    """Knows when each service was up, and so how long a failure without a recovery has lasted."""

    def __init__(self, records: list[Record]) -> None:
        self._runs = _runs_by_service(each for each in records if isinstance(each, Exposure))
        self._last_seen: dict[str, datetime] = {}
        for record in records:
            if isinstance(record, Fault):
                # It says what a campaign did, not that anyone was watching.
                continue
            latest = max(failurelog.times_of(record).values())
            self._last_seen[record.site] = max(latest, self._last_seen.get(record.site, latest))

    def runs(self) -> Iterator[Exposure]:
        """Each unbroken stretch of one service's up-time on one release."""
        for runs in self._runs.values():
            yield from runs

    def name_of(self, record: Record) -> str:
        """Its service's name, with the site if there are several."""
        return record.host if len(self._last_seen) == 1 else f"{record.site}/{record.host}"

    def end_of(self, failure: Failure) -> datetime | None:
        """None if the service was still down when observation ended."""
        if failure.recovered:
            return failure.recovered
        if failure.kind in DATA_KINDS:
            return failure.start
        # A writer that was killed never logs the recovery, but later up-time shows it.
        _, later = self._runs_around(failure)
        return later.start if later else None

    def length_of(self, failure: Failure) -> timedelta | None:
        """Of an open outage, the length so far. None if nothing was observed after its start."""
        if end := self.end_of(failure):
            return end - failure.start
        so_far = self._last_seen[failure.site] - failure.start
        return so_far or None

    def was_up_before(self, failure: Failure) -> bool:
        earlier, _ = self._runs_around(failure)
        return earlier is not None and failure.start <= earlier.end + _SLACK

    def _runs_around(self, failure: Failure) -> tuple[Exposure | None, Exposure | None]:
        """The service's last run that began by the failure's start, and its next."""
        runs = self._runs.get(_service(failure), [])
        index = bisect_right(runs, failure.start, key=lambda run: run.start)
        earlier = runs[index - 1] if index else None
        later = runs[index] if index < len(runs) else None
        return earlier, later


def distinct_failures(records: list[Record]) -> list[Failure]:
    """Each failure once, also where one log is an earlier copy of another."""
    found: dict[object, Failure] = {}
    for record in records:
        if isinstance(record, Failure):
            key = (record.site, record.component, record.host, record.id, record.start)
            if key not in found or record.recovered:
                found[key] = record
    return list(found.values())


def has_only_injected(failures: list[Failure]) -> bool:
    """Only then do injected failures count by default, as in the log of a campaign."""
    return bool(failures) and all(failure.injected for failure in failures)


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
