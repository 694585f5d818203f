"""The alarm for readings that the store has kept aside, because their time was taken."""

from vsmgw.service.clock import SYSTEM_CLOCK, Clock

# Nothing can mend a conflict, so the alarm ends once no more of them come.
ALARM_LASTS_S = 3600


class RecentConflicts:
    """Counts the conflicts since the last hour without any, or since this process started."""

    def __init__(self, clock: Clock = SYSTEM_CLOCK) -> None:
        self._clock = clock
        self._count = 0
        self._latest_at = 0.0

    @property
    def count(self) -> int:
        is_recent = self._clock.monotonic() - self._latest_at < ALARM_LASTS_S
        return self._count if is_recent else 0

    def add(self, conflicts: int) -> None:
        self._count = self.count + conflicts
        self._latest_at = self._clock.monotonic()

    def alarms(self) -> list[str]:
        if not self.count:
            return []
        return [
            f"{self.count} reading(s) were kept aside, since their meter had sent other values "
            "for the same time: see `vsmgw export --conflicts`"
        ]
