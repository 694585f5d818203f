"""What a record shows without any model: time, failures and down-time, in all and by part."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import bdtrc, gammaincinv

from vsmgw.reliability import common_cause
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.fleet import Fleet
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.json_values import Json, finite

# A host stands out if chance would give any host its share of the failures less often than this.
_OUTLIER_CHANCE = 0.01


@dataclass(frozen=True, eq=False)
class Observed:
    """The counts of a whole record, or of one host or release."""

    up_time: float = 0.0
    failures: int = 0
    # The lengths that are known, those of open outages so far among them.
    repairs: Floats = field(default_factory=lambda: np.empty(0), repr=False)
    open_outages: int = 0
    # None if something failed, and no repair time is known or given.
    down_time: float | None = None
    # Above 1 where outages with a common cause count as one failure.
    hosts_per_failure: float = 1.0

    @property
    def availability(self) -> float | None:
        if self.down_time is None or not self.up_time + self.down_time:
            return None
        return self.up_time / (self.up_time + self.down_time)

    def rate(self, confidence: float) -> Estimate:
        """The average rate with its exact interval. Without a failure, a one-sided bound."""
        if not self.up_time:
            return Estimate(None, 0.0, math.inf)
        if not self.failures:
            return Estimate(None, 0.0, -math.log(1 - confidence) / self.up_time)
        tail = (1 - confidence) / 2
        totals = gammaincinv([self.failures, self.failures + 1], [tail, 1 - tail])
        low, high = map(float, totals / self.up_time)
        return Estimate(self.failures / self.up_time, low, high)

    def to_json(self, confidence: float) -> Json:
        rate = self.rate(confidence)
        return {
            "exposure": self.up_time,
            "failures": self.failures,
            "rate": rate.value,
            "rate_interval": [rate.low, finite(rate.high)],
            "mttf": 1 / rate.value if rate.value else None,
            "down_time": self.down_time,
            "open_outages": self.open_outages,
            "availability": self.availability,
        }


def observe(data: FailureData, mttr: float | None = None) -> Observed:
    """`mttr`, that of one host, stands in only where no repair was measured."""
    hosts = _hosts_per_failure(data.fleet, data.n) if data.fleet else 1.0
    down_time = _down_time(data.n, data.repairs, mttr and mttr * hosts)
    up_time = data.end
    if data.includes_down_time and down_time:
        up_time = max(data.end - down_time, 0.0)
    open_outages = _open_outages(data.fleet) if data.fleet else 0
    open_outages = open_outages or data.open_outages
    return Observed(up_time, data.n, data.repairs, open_outages, down_time, hosts)


def observe_fleet(fleet: Fleet, mttr: float | None = None) -> Observed:
    """Outages with a common cause count as one failure."""
    events = common_cause.events(fleet)
    lengths = map(common_cause.down_time, events)
    repairs = np.array([length for length in lengths if length is not None])
    hosts = _hosts_per_failure(fleet, len(events))
    down_time = _down_time(len(events), repairs, mttr and mttr * hosts)
    return Observed(fleet.up_time, len(events), repairs, _open_outages(fleet), down_time, hosts)


def by_host(fleet: Fleet, mttr: float | None = None) -> dict[str, Observed]:
    """Those with the most failures first."""
    hosts = {name: observe_fleet(host, mttr) for name, host in fleet.by_host.items() if name}
    return dict(sorted(hosts.items(), key=lambda item: (-item[1].failures, item[0])))


def by_kind(fleet: Fleet, mttr: float | None = None) -> dict[str, Observed]:
    """Each kind of failure against the whole up-time, the most frequent first."""
    outages = defaultdict(list)
    for outage in fleet.outages:
        outages[outage.kind].append(outage)
    if len(outages) == 1:
        return {kind: observe_fleet(fleet, mttr) for kind in outages if kind}
    kinds = sorted(filter(None, outages), key=lambda kind: -len(outages[kind]))
    return {
        kind: observe_fleet(replace(fleet, outages=tuple(outages[kind])), mttr) for kind in kinds
    }


def outliers(hosts: dict[str, Observed]) -> list[str]:
    """The hosts that failed far more often than their share of the up-time explains."""
    failures = sum(host.failures for host in hosts.values())
    up_time = sum(host.up_time for host in hosts.values())
    found = []
    for name, host in hosts.items():
        if host.failures < 2 or not 0 < host.up_time < up_time:
            continue
        chance = bdtrc(host.failures - 1, failures, host.up_time / up_time)
        if chance * len(hosts) < _OUTLIER_CHANCE:
            found.append(name)
    return found


def _down_time(failures: int, repairs: Floats, mttr: float | None) -> float | None:
    """A failure whose length is unknown is taken to have lasted as long as the others."""
    if repairs.any():
        return float(repairs.mean()) * max(failures, len(repairs))
    if len(repairs) >= failures:
        return 0.0
    return failures * mttr if mttr else None


def _hosts_per_failure(fleet: Fleet, failures: int) -> float:
    return max(len(fleet.outages) / failures, 1.0) if failures else 1.0


def _open_outages(fleet: Fleet) -> int:
    return sum(1 for outage in fleet.outages if outage.is_open)
