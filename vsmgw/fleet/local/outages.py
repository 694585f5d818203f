"""Writes what a supervisor sees and does to the failure log: up-time, outages and actions."""

import secrets
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from vsmgw import failurelog
from vsmgw.backoff import Backoff
from vsmgw.failurelog import UNKNOWN_LABEL, Action, Exposure, Failure, FailureKind, Record
from vsmgw.fleet import labels
from vsmgw.fleet.log_clock import LogClock
from vsmgw.fleet.log_file import FIRST_EXPOSURE_S, LONGEST_EXPOSURE_S, LogFile
from vsmgw.service import logs
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR


class Log(LogFile):
    """A supervisor's failure log, with its clock and the services' labels."""

    def __init__(self, path: Path, site: str, label_name: str | None = None) -> None:
        super().__init__(path)
        self.site = site
        self._label_name = label_name
        latest = [each for each in failurelog.read_tail(path) if each.site == site]
        self._clock = LogClock(latest)
        # By service name, the label of the build that last answered.
        self.labels = {record.host: record.version for record in latest}

    def now(self) -> datetime:
        """All times in the records that `write` is given must come from here."""
        return self._clock.now()

    def label_of(self, status: Status) -> str:
        return labels.label(self._label_name, status.version, status.build)

    def about(self, service_name: str) -> dict[str, Any]:
        """The fields that every record of a service has."""
        component = CONCENTRATOR if service_name == CONCENTRATOR else "gateway"
        label = self.labels.get(service_name, UNKNOWN_LABEL)
        return {"site": self.site, "component": component, "host": service_name, "version": label}

    def write(self, record: Record) -> None:
        self.add(failurelog.at_offset(record, self._clock.offset_s()))
        self.flush()


class OutageTracker:
    """Turns what a monitor sees of one service into records of the failure log."""

    def __init__(
        self,
        log: Log,
        service_name: str,
        blame: Callable[[str], str | None],
        open_failure: Failure | None = None,
    ) -> None:
        """`blame` names the injected fault that is at work on a service, if there is one."""
        # The outage that is going on.
        self.failure = open_failure
        self.rejuvenations = 0
        self.restarts = 0
        self.seen_up = log.now()
        self._log = log
        self._service_name = service_name
        self._blame = blame
        # When the service last told its build.
        self._build_seen = log.now()
        # The start of the up-time that is not written yet.
        self._up_since: datetime | None = None
        self._written_up_time = timedelta()
        self._exposure_lengths = Backoff(FIRST_EXPOSURE_S, LONGEST_EXPOSURE_S, jitter=0)
        self._exposure_s = self._exposure_lengths.next_delay_s()

    def now(self) -> datetime:
        """The log's steady time."""
        return self._log.now()

    @property
    def is_up(self) -> bool:
        return self._up_since is not None

    @property
    def up_s(self) -> float:
        """All up-time so far."""
        unwritten = self.now() - self._up_since if self._up_since else timedelta()
        return (self._written_up_time + unwritten).total_seconds()

    def note_build(self, status: Status) -> None:
        """Up-time belongs to an earlier build only until that was last seen."""
        label = self._log.label_of(status)
        is_new = label != self._about()["version"]
        if is_new and self._up_since is not None and self._up_since < self._build_seen:
            self.pause(self._build_seen)
            self._up_since = self._build_seen
        self._log.labels[self._service_name] = label
        self._build_seen = self.now()

    def _about(self) -> dict[str, Any]:
        return self._log.about(self._service_name)

    def pause(self, end: datetime | None = None) -> None:
        """Up-time ends, by default when the service was last seen working."""
        end = end or self.seen_up
        if self._up_since is not None and end > self._up_since:
            self._log.write(Exposure(**self._about(), start=self._up_since, end=end))
            self._written_up_time += end - self._up_since
        self._up_since = None

    def up(self, since: datetime) -> None:
        """The service works, which ends an outage if there is one."""
        if self.failure is not None:
            since = max(since, self.failure.detected)
            self.failure.recovered = since
            self._log.write(self.failure)
            logs.info("recovered", host=self._service_name)
            self.failure = None
        self.seen_up = self.now()
        if self._up_since is None:
            self._up_since = since
            return
        unwritten_s = (self.seen_up - self._up_since).total_seconds()
        if unwritten_s >= self._exposure_s:
            self.pause()
            self._up_since = self.seen_up
            self._exposure_s = self._exposure_lengths.next_delay_s()

    def down(self, kind: FailureKind, start: datetime, gateways: int, detail: str) -> None:
        """However its symptoms change, an outage is one failure, of the worst kind seen."""
        if self.failure is None:
            self.pause(start)
            fault = self._blame(self._service_name)
            self.failure = Failure(
                **self._about(),
                id=secrets.token_hex(8),
                kind=kind,
                start=start,
                detected=self.now(),
                injected=fault is not None,
                fault=fault,
                gateways=gateways,
                detail=detail,
            )
        elif self.failure.kind == "slow" and kind == "unavailable":
            self.failure.kind = kind
            self.failure.detail = detail
        else:
            return
        self._log.write(self.failure)
        logs.warning("failure", host=self._service_name, kind=kind, detail=detail)

    def acting(self) -> datetime:
        """An action begins. Returns the time, which an open failure keeps if it is its first."""
        moment = self.now()
        if self.failure is not None and self.failure.acted is None:
            self.failure.acted = moment
        return moment

    def acted(self, kind: str, start: datetime, detail: str, *, planned: bool = False) -> None:
        """An action has ended."""
        if not planned:
            self.restarts += 1
        if kind.startswith("rejuvenate"):
            self.rejuvenations += 1
        action = Action(
            **self._about(), kind=kind, planned=planned, start=start, end=self.now(), detail=detail
        )
        self._log.write(action)
        say = logs.error if kind == "alarm" else logs.info
        say(kind, host=self._service_name, detail=detail)
