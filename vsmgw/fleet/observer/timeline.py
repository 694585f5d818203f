"""Turns what an observer sees of one service into records of the failure log.

A record covers only time in which the observer watched:

- Up-time runs from one answer to the last of an unbroken row of them, on one release.
- An outage runs from the first probe without an answer to the next answer.
- When the observer cannot see, up-time ends at its last look. So does an outage, unless the gap is
  short. If the service is down after the gap, that is a new record, marked `found_down`.
- A service that has never answered may be starting, or its address may be wrong. So that time
  becomes an outage only when the service does answer. In a new log, it has `start_s` to do so.
"""

import secrets
from abc import ABC, abstractmethod
from datetime import datetime, timedelta
from typing import Any

from msgspec.structs import replace

from vsmgw.failurelog import UNKNOWN_LABEL, Exposure, Failure, FailureKind
from vsmgw.protocol.probing import MAX_DETAIL_CHARS
from vsmgw.service import logs
from vsmgw.site import CONCENTRATOR
from vsmgw.site.config import Supervision

# So that latency around the limit is one failure, not many.
_GOOD_PROBES_AFTER_SLOW = 3
# An outage is not cut in two by a shorter gap.
_SHORT_GAP = timedelta(seconds=5)


class RecordSink(ABC):
    """Takes a timeline's records. Each replaces the earlier states of itself."""

    @abstractmethod
    def may_have_records_of(self, service_name: str) -> bool:
        """From before this observer began."""

    @abstractmethod
    def write(self, record: Exposure | Failure) -> None:
        """For a record that begins or ends."""

    @abstractmethod
    def update(self, record: Exposure | Failure) -> None:
        """For one that has only grown longer, which need not be kept each time."""


class Timeline:
    """One service's up-time and outages, as one observer saw them. Its times are steady time."""

    def __init__(
        self, site_id: str, service_name: str, observer: str, sink: RecordSink, timing: Supervision
    ) -> None:
        self._identity = {
            "site": site_id,
            "component": CONCENTRATOR if service_name == CONCENTRATOR else "gateway",
            "host": service_name,
            "observer": observer,
        }
        self._service_name = service_name
        self._sink = sink
        self._timing = timing
        self._has_answered = False
        # As the service last told them.
        self._label = UNKNOWN_LABEL
        self._gateways = 0
        self._run: Exposure | None = None
        self._failure: Failure | None = None
        # These three are about the present failure.
        self._good_probes: list[datetime] = []
        self._has_been_slow = False
        self._last_was_unanswered = False
        self._looked_at: datetime | None = None
        self._was_blind = False
        # Whether the time before the latest look was not observed.
        self._follows_gap = True

    def answered(self, asked_at: datetime, now: datetime, label: str, gateways: int) -> None:
        self._note_look(asked_at, now)
        self._note_release(label)
        self._gateways = gateways
        latency_s = (now - asked_at).total_seconds()
        if not self._has_answered:
            self._has_answered = True
            logs.info("answering", host=self._service_name, version=label)
            self._settle_first_wait(now)
            self._up(now)
        elif latency_s <= self._timing.slow_s:
            self._up(now)
        elif self._failure is not None and self._last_was_unanswered:
            # It may only have waited for the service to start. The next probe tells.
            self._good_probes = [now]
        else:
            self._has_been_slow = True
            self._down("slow", asked_at, now, f"an answer took {latency_s:.2f} s")
        self._last_was_unanswered = False

    def unanswered(self, asked_at: datetime, now: datetime, cause: str) -> None:
        self._note_look(asked_at, now)
        self._down("unavailable", asked_at, now, cause)
        self._last_was_unanswered = True

    def blind(self) -> None:
        """Nothing is known of the time since the last look."""
        self._end_run()
        self._was_blind = True

    def close(self) -> None:
        self._end_run()
        self._end_failure()

    def _about(self) -> dict[str, Any]:
        return {**self._identity, "version": self._label}

    def _note_look(self, asked_at: datetime, now: datetime) -> None:
        self._follows_gap = self._looked_at is None or (
            self._was_blind and asked_at - self._looked_at > _SHORT_GAP
        )
        if self._follows_gap:
            self._end_failure()
        self._looked_at = now
        self._was_blind = False

    def _note_release(self, label: str) -> None:
        """An earlier release counts until it was last seen."""
        earlier = self._run if label != self._label else None
        self._label = label
        if earlier is not None:
            self._end_run()
            self._run = Exposure(**self._about(), start=earlier.end, end=earlier.end)

    def _up(self, now: datetime) -> None:
        since = now
        if self._failure is not None:
            self._good_probes.append(now)
            if self._has_been_slow and len(self._good_probes) < _GOOD_PROBES_AFTER_SLOW:
                return
            since = self._good_probes[0]
            self._failure = replace(self._failure, recovered=since, last_seen=since)
            self._end_failure()
            logs.info("recovered", host=self._service_name)
        start = self._run.start if self._run else since
        self._run = Exposure(**self._about(), start=start, end=now)
        if now > start:
            self._sink.update(self._run)

    def _down(self, kind: FailureKind, start: datetime, now: datetime, detail: str) -> None:
        """However its symptoms change, an outage is one failure, of the worst kind seen."""
        detail = detail[:MAX_DETAIL_CHARS]
        self._good_probes.clear()
        if self._failure is None:
            self._end_run(start)
            self._failure = self._new_failure(kind, start, now, detail)
        elif self._failure.kind == "slow" and kind == "unavailable":
            self._failure = replace(self._failure, kind=kind, detail=detail, last_seen=now)
        else:
            self._failure = replace(self._failure, last_seen=now)
            if self._has_answered:
                self._sink.update(self._failure)
            return
        if self._has_answered:
            self._sink.write(self._failure)
            logs.warning("failure", host=self._service_name, kind=kind, detail=detail)
        else:
            logs.warning("no answer yet", host=self._service_name, detail=detail)

    def _new_failure(
        self, kind: FailureKind, start: datetime, now: datetime, detail: str
    ) -> Failure:
        return Failure(
            **self._about(),
            id=secrets.token_hex(8),
            kind=kind,
            start=start,
            detected=now,
            last_seen=now,
            injected=False,
            gateways=self._gateways,
            detail=detail,
            found_down=self._follows_gap,
        )

    def _settle_first_wait(self, now: datetime) -> None:
        if self._failure is None:
            return
        if self._sink.may_have_records_of(self._service_name):
            # A new container's network may take a moment.
            grace = _SHORT_GAP
        else:
            grace = timedelta(seconds=self._timing.start_s)
        if now - self._failure.start <= grace:
            self._failure = None
        else:
            self._failure = replace(self._failure, version=self._label, gateways=self._gateways)

    def _end_failure(self) -> None:
        """With or without a recovery."""
        if self._failure is not None and self._has_answered:
            self._sink.write(self._failure)
        self._failure = None
        self._has_been_slow = False

    def _end_run(self, end: datetime | None = None) -> None:
        """By default, when the service last answered."""
        if self._run is not None:
            run = replace(self._run, end=end or self._run.end)
            if run.end > run.start:
                self._sink.write(run)
            self._run = None
