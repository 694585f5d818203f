"""One seat's part of the failure log: up-time, outages and actions."""

import secrets
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from vsmgw import __version__, failurelog
from vsmgw.failurelog import Action, Exposure, Failure, FailureKind, Record
from vsmgw.service import logs
from vsmgw.site import CONCENTRATOR

# Up-time is written in growing stretches. A killed supervisor loses at most the last one.
_FIRST_STRETCH, _LONGEST_STRETCH = timedelta(seconds=2), timedelta(minutes=10)
_MAX_UNWRITTEN = 10_000
_SECOND = timedelta(seconds=1)


def now() -> datetime:
    return datetime.now(UTC)


class Log:
    """Keeps records while the disk is full, which is when they matter."""

    def __init__(self, path: Path, site: str) -> None:
        self.path, self.site = path, site
        self._unwritten: deque[Record] = deque(maxlen=_MAX_UNWRITTEN)

    def about(self, service_name: str, version: str = __version__) -> dict[str, Any]:
        component = CONCENTRATOR if service_name == CONCENTRATOR else "gateway"
        return {"site": self.site, "component": component, "host": service_name, "version": version}

    def write(self, record: Record) -> None:
        self._unwritten.append(record)
        try:
            while self._unwritten:
                failurelog.append(self.path, self._unwritten[0])
                self._unwritten.popleft()
        except OSError as error:
            logs.error("cannot write the failure log", detail=str(error))


class OutageTracker:
    def __init__(self, log: Log, service_name: str, blame: Callable[[str], str | None]) -> None:
        """`blame` names the injected fault that is at work on a seat, if there is one."""
        self.version = __version__
        self.failure: Failure | None = None
        self.rejuvenations = self.restarts = 0
        self._log, self._service_name, self._blame = log, service_name, blame
        self._up_since: datetime | None = None
        self.seen_up, self._stretch = now(), _FIRST_STRETCH
        self._before = timedelta()

    @property
    def is_up(self) -> bool:
        return self._up_since is not None

    @property
    def up_s(self) -> float:
        """All up-time so far."""
        return (
            self._before + (now() - self._up_since if self._up_since else timedelta())
        ) / _SECOND

    def _about(self) -> dict[str, Any]:
        return self._log.about(self._service_name, self.version)

    def pause(self, end: datetime | None = None) -> None:
        """Up-time ends, by default when the service was last seen working."""
        end = end or self.seen_up
        if self._up_since is not None and end > self._up_since:
            self._log.write(Exposure(**self._about(), start=self._up_since, end=end))
            self._before += end - self._up_since
        self._up_since = None

    def up(self, since: datetime) -> None:
        if self.failure is not None:
            self.failure.recovered = since = max(since, self.failure.detected)
            self._log.write(self.failure)
            logs.info("recovered", host=self._service_name)
            self.failure = None
        self.seen_up = moment = now()
        if self._up_since is None:
            self._up_since = since
        elif not timedelta() <= moment - self._up_since < self._stretch:
            self.pause()
            self._up_since, self._stretch = moment, min(2 * self._stretch, _LONGEST_STRETCH)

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
                detected=now(),
                injected=fault is not None,
                fault=fault,
                gateways=gateways,
                detail=detail,
            )
        elif (self.failure.kind, kind) == ("slow", "unavailable"):
            self.failure.kind, self.failure.detail = kind, detail
        else:
            return
        self._log.write(self.failure)
        logs.warning("failure", host=self._service_name, kind=kind, detail=detail)

    def acting(self) -> datetime:
        moment = now()
        if self.failure is not None and self.failure.acted is None:
            self.failure.acted = moment
        return moment

    def acted(self, kind: str, start: datetime, detail: str, *, planned: bool = False) -> None:
        about = self._about()
        self.restarts += not planned
        self.rejuvenations += kind.startswith("rejuvenate")
        self._log.write(
            Action(**about, kind=kind, planned=planned, start=start, end=now(), detail=detail)
        )
        (logs.error if kind == "alarm" else logs.info)(kind, host=self._service_name, detail=detail)
