"""The time of a failure log, which a step of the system's clock does not move."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from vsmgw import failurelog
from vsmgw.failurelog import Record


class LogClock:
    """Steady time: it runs with the monotonic clock, and never goes back within one site's log."""

    def __init__(self, latest_records: Sequence[Record]) -> None:
        """It carries on from the site's latest records, in which it may have met a step."""
        self._offset_s = latest_records[-1].clock_offset_s if latest_records else 0
        self._started = time.monotonic()
        self._start = datetime.now(UTC) - timedelta(seconds=self._offset_s)
        for record in latest_records:
            latest = failurelog.latest_time_of(failurelog.at_offset(record, 0))
            self._start = max(self._start, latest)

    def now(self) -> datetime:
        return self._start + timedelta(seconds=time.monotonic() - self._started)

    def offset_s(self) -> int:
        """How far the system's clock is ahead of this one."""
        measured_s = (datetime.now(UTC) - self.now()).total_seconds()
        # Less than this is no step, but the time between the two looks at the clocks.
        if abs(measured_s - self._offset_s) > 1:
            self._offset_s = round(measured_s)
        return self._offset_s
