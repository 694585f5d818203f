"""What each host of a fleet did: when it was up, on which release, and when it failed."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class UpTime(NamedTuple):
    """One unbroken run of one host on one release, from a start to a stop or a failure."""

    host: str
    version: str
    start: float
    end: float
    # Hosts of one site are watched together, so their records end together.
    site: str = ""
    # The host did not stop since its run before: only its label changed, or its observers paused.
    continues: bool = False


class Outage(NamedTuple):
    """One failure of one host."""

    host: str
    version: str
    kind: str
    start: float
    # None if it is not known. For an open outage, the time so far.
    length: float | None
    # The host was still down when observation ended.
    is_open: bool = False
    # The fault that a campaign injected to cause it, or None for a real failure.
    fault: str | None = None
    # Nobody saw its start, its end, or some of the time between, so `length` is a lower bound.
    is_partly_seen: bool = False


@dataclass(frozen=True, eq=False)
class Fleet:
    """Like hosts on one calendar. `version` and `kind` are empty where a record has none."""

    up_times: tuple[UpTime, ...]
    outages: tuple[Outage, ...]
    # The unit of all times, or empty.
    unit: str = ""
    component: str = ""
    # False if only counts are known. Each outage then stands at the end of its interval.
    has_times: bool = True
    # Real or open outages of these hosts that a filter left out of `outages`.
    hidden_outages: int = 0

    def __repr__(self) -> str:
        return f"<Fleet: {len(self.hosts):,} hosts, {len(self.outages):,} failures>"

    @cached_property
    def hosts(self) -> tuple[str, ...]:
        return tuple(sorted(self.by_host))

    @cached_property
    def up_time(self) -> float:
        """Summed over the hosts."""
        return sum(run.end - run.start for run in self.up_times)

    @cached_property
    def by_host(self) -> dict[str, "Fleet"]:
        return self._split(lambda each: each.host)

    @cached_property
    def by_version(self) -> dict[str, "Fleet"]:
        return self._split(lambda each: each.version)

    def on_versions(self, versions: Collection[str]) -> "Fleet":
        if set(self.by_version) <= set(versions):
            return self
        up_times = tuple(run for run in self.up_times if run.version in versions)
        outages = tuple(outage for outage in self.outages if outage.version in versions)
        return replace(self, up_times=up_times, outages=outages)

    def up_time_until(self, moments: NDArray[np.float64]) -> NDArray[np.float64]:
        """The up-time summed over the hosts, by each moment of the calendar."""
        # The sum is piecewise linear in calendar time, with the number of hosts up as its slope.
        bounds = np.array([(run.start, run.end) for run in self.up_times]).ravel()
        order = np.argsort(bounds, kind="stable")
        edges = bounds[order]
        is_end = order % 2 == 1
        hosts_up = np.cumsum(np.where(is_end, -1, 1))
        sums = np.append(0.0, np.cumsum(np.diff(edges) * hosts_up[:-1]))
        return np.asarray(np.interp(moments, edges, sums)).clip(0, self.up_time)

    def _split(self, key: Callable[[UpTime | Outage], str]) -> dict[str, "Fleet"]:
        """One fleet for each value of the key, in the order in which they first appear."""
        up_times = defaultdict(list)
        for run in sorted(self.up_times, key=lambda run: run.start):
            up_times[key(run)].append(run)
        outages = defaultdict(list)
        for outage in self.outages:
            outages[key(outage)].append(outage)
        names = list({**up_times, **outages})
        if len(names) == 1:
            return {names[0]: self}
        return {
            name: replace(self, up_times=tuple(up_times[name]), outages=tuple(outages[name]))
            for name in names
        }
