"""A fleet's failures by release, each compared with the one before."""

import math
from dataclasses import dataclass

from scipy.special import betaincinv

from vsmgw.durations import SECONDS
from vsmgw.reliability.fleet import Fleet
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.json_values import Json, finite
from vsmgw.reliability.observed import Observed, observe_fleet

# A supervisor writes a host's up-time at least every ten minutes, so a live log lags by less.
_LAG_S = 900


@dataclass(frozen=True, eq=False)
class Release:
    """What was observed of one release."""

    version: str
    observed: Observed
    # Its rate over that of the release before. None for the first.
    rate_ratio: Estimate | None
    # Hosts still ran it when observation ended. During a roll-out, that is true of two.
    is_running: bool

    @property
    def differs(self) -> bool:
        """Whether its rate differs from that of the release before by more than chance."""
        ratio = self.rate_ratio
        if ratio is None or ratio.low is None or ratio.high is None:
            return False
        return not ratio.low <= 1 <= ratio.high

    def to_json(self, confidence: float) -> Json:
        ratio = self.rate_ratio
        return {
            "version": self.version,
            "running": self.is_running,
            **self.observed.to_json(confidence),
            "rate_ratio": finite(ratio.value) if ratio else None,
            "rate_ratio_interval": [ratio.low, finite(ratio.high)] if ratio else None,
        }


def releases(fleet: Fleet, confidence: float, mttr: float | None = None) -> tuple[Release, ...]:
    """In the order in which they first ran. Empty if the record names none."""
    if not any(fleet.by_version):
        return ()
    running = _running(fleet)
    found: list[Release] = []
    for version, part in fleet.by_version.items():
        observed = observe_fleet(part, mttr)
        ratio = rate_ratio(observed, found[-1].observed, confidence) if found else None
        found.append(Release(version, observed, ratio, version in running))
    return tuple(found)


def running_part(fleet: Fleet) -> Fleet:
    """Without earlier releases, which would make hosts differ for no fault of their own."""
    return fleet.on_versions(_running(fleet)) if len(fleet.by_version) > 1 else fleet


def rate_ratio(new: Observed, old: Observed, confidence: float) -> Estimate:
    """The new rate over the old, with its exact interval.

    Given all the failures, the new ones are binomial, so Clopper and Pearson's interval applies.
    """
    if not new.up_time or not old.up_time:
        return Estimate(None, 0.0, math.inf)
    tail = (1 - confidence) / 2
    low = betaincinv(new.failures, old.failures + 1, tail) if new.failures else 0.0
    high = betaincinv(new.failures + 1, old.failures, 1 - tail) if old.failures else 1.0
    failures = new.failures + old.failures
    share = Estimate(new.failures / failures if failures else None, float(low), float(high))
    return share.map(lambda new_share: new_share / (1 - new_share) * old.up_time / new.up_time)


def _running(fleet: Fleet) -> set[str]:
    """The release that was seen last, and any other that a host still ran beside it."""
    # A release that never came up has an outage and no up-time.
    seen = [(run.end, run.start, run.host, run.version) for run in fleet.up_times]
    seen += [
        (outage.start + (outage.length or 0), outage.start, outage.host, outage.version)
        for outage in fleet.outages
        if outage.is_open
    ]
    seen.sort()
    end, _, _, newest = seen[-1]
    newest_since = min(start for _, start, _, version in seen if version == newest)
    lag = _LAG_S / SECONDS[fleet.unit] if fleet.unit else 0
    last_of_host = {host: (last, version) for last, _, host, version in seen}
    beside = {
        version
        for last, version in last_of_host.values()
        if last > newest_since and last >= end - lag
    }
    return {newest, *beside}
