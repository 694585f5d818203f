"""Turns what an observer sees of one service into records of the failure log.

A record covers only time in which the observer watched:

- Up-time runs from one answer to the last of an unbroken row of them, on one release.
- An outage runs from the first probe without an answer to the next answer.
- When the observer cannot see, up-time ends at its last look. So does an outage, unless the gap is
  short. If the service is down after the gap, that is a new record, marked `found_down`.
- A service that has never answered may be starting, or its address may be wrong. So that time
  becomes an outage only when the service does answer, and only if a start cannot explain it.
"""

import secrets
from datetime import datetime, timedelta
from typing import Any, Protocol

import msgspec

from vsmgw.failurelog import Exposure, Failure, FailureKind
from vsmgw.fleet import labels
from vsmgw.protocol.probing import MAX_DETAIL_CHARS
from vsmgw.service import logs
from vsmgw.site import CONCENTRATOR
from vsmgw.site.config import Supervision

# So that latency around the limit is one failure, not many.
_GOOD_PROBES_AFTER_SLOW = 3
# An outage is not cut in two by a shorter gap.
_SHORT_GAP = timedelta(seconds=5)


class Writer(Protocol):
    """Takes a timeline's records. Each replaces the earlier states of itself."""

    def write(self, record: Exposure | Failure) -> None:
        """For a record that begins or ends."""

    def update(self, record: Exposure | Failure) -> None:
        """For one that has only grown longer, which need not be kept each time."""


class Timeline:
    """One service's up-time and outages, as one observer saw them. Its times are steady time."""

    def __init__(
        self, site_id: str, service_name: str, observer: str, writer: Writer, timing: Supervision
    ) -> None:
        self._identity = {
            "site": site_id,
            "component": CONCENTRATOR if service_name == CONCENTRATOR else "gateway",
            "host": service_name,
            "observer": observer,
        }
        self._service_name = service_name
        self._writer = writer
        self._timing = timing
        # As the service last told them.
        self._label = labels.UNKNOWN
        self._gateways = 0
        self._run: Exposure | None = None
        self._failure: Failure | None = None
        self._good_probes: list[datetime] = []
        self._looked_at: datetime | None = None
        self._was_blind = False

    def answered(self, asked_at: datetime, now: datetime, label: str, gateways: int) -> None:
        is_first = self._label == labels.UNKNOWN
        if self._run is not None and label != self._label:
            # The earlier release counts until it was last seen.
            changed_at = self._run.end
            self._end_run()
            self._label = label
            self._run = Exposure(**self._about(), start=changed_at, end=changed_at)
        self._label = label
        self._gateways = gateways
        if is_first:
            self._settle_first_wait(now)
        latency_s = (now - asked_at).total_seconds()
        was_down = self._failure is not None and self._failure.kind == "unavailable"
        # Such a probe has waited for the service to start.
        is_return = is_first or was_down
        if latency_s > self._timing.slow_s and not is_return:
            self._down("slow", asked_at, now, f"an answer took {latency_s:.2f} s")
        else:
            self._up(asked_at, now)

    def unanswered(self, asked_at: datetime, now: datetime, cause: str) -> None:
        self._down("unavailable", asked_at, now, cause)

    def blind(self) -> None:
        """Nothing is known of the time since the last look."""
        self._end_run()
        self._was_blind = True

    def close(self) -> None:
        self._end_run()
        self._leave_failure()

    def _about(self) -> dict[str, Any]:
        return {**self._identity, "version": self._label}

    def _look(self, asked_at: datetime, now: datetime) -> bool:
        """Returns whether the time just before was not observed."""
        has_gap = self._looked_at is None or (
            self._was_blind and asked_at - self._looked_at > _SHORT_GAP
        )
        if has_gap:
            self._leave_failure()
        self._looked_at = now
        self._was_blind = False
        return has_gap

    def _up(self, asked_at: datetime, now: datetime) -> None:
        self._look(asked_at, now)
        since = now
        if self._failure is not None:
            self._good_probes.append(now)
            is_slow = self._failure.kind == "slow"
            if is_slow and len(self._good_probes) < _GOOD_PROBES_AFTER_SLOW:
                return
            since = self._good_probes[0]
            self._write_failure(self._failure, recovered=since, last_seen=since)
            self._failure = None
            logs.info("recovered", host=self._service_name)
        start = self._run.start if self._run else since
        self._run = Exposure(**self._about(), start=start, end=now)
        if now > start:
            self._writer.update(self._run)

    def _down(self, kind: FailureKind, start: datetime, now: datetime, detail: str) -> None:
        """However its symptoms change, an outage is one failure, of the worst kind seen."""
        has_gap = self._look(start, now)
        detail = detail[:MAX_DETAIL_CHARS]
        self._good_probes.clear()
        failure = self._failure
        if failure is None:
            self._end_run(start)
            failure = Failure(
                **self._about(),
                id=secrets.token_hex(8),
                kind=kind,
                start=start,
                detected=now,
                injected=False,
                gateways=self._gateways,
                detail=detail,
                found_down=has_gap,
            )
        elif failure.kind == "unavailable" or kind == "slow":
            self._failure = msgspec.structs.replace(failure, last_seen=now)
            if failure.version != labels.UNKNOWN:
                self._writer.update(self._failure)
            return
        self._failure = self._write_failure(failure, kind=kind, detail=detail, last_seen=now)
        event = "no answer yet" if failure.version == labels.UNKNOWN else "failure"
        logs.warning(event, host=self._service_name, kind=kind, detail=detail)

    def _settle_first_wait(self, now: datetime) -> None:
        waited = self._failure
        if waited is None:
            return
        if (now - waited.start).total_seconds() <= self._timing.start_s:
            self._failure = None
        else:
            self._failure = self._write_failure(
                waited, version=self._label, gateways=self._gateways
            )

    def _write_failure(self, failure: Failure, **changes: object) -> Failure:
        """It is held back while the service has never answered."""
        failure = msgspec.structs.replace(failure, **changes)
        if failure.version != labels.UNKNOWN:
            self._writer.write(failure)
        return failure

    def _leave_failure(self) -> None:
        """It stays without a recovery."""
        if self._failure is not None:
            self._write_failure(self._failure)
            self._failure = None

    def _end_run(self, end: datetime | None = None) -> None:
        """By default, when the service last answered."""
        if self._run is not None:
            run = msgspec.structs.replace(self._run, end=end or self._run.end)
            if run.end > run.start:
                self._writer.write(run)
            self._run = None
