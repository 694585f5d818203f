"""A fleet's failures by release, each compared with the one before."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from scipy.special import betaincinv

from vsmgw.durations import SECONDS
from vsmgw.reliability.fleet import Fleet
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.json_values import Json, finite
from vsmgw.reliability.observed import Observed, observe_fleet
from vsmgw.reliability.repairs import differ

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
    # From those of the release before, by more than chance.
    repairs_differ: bool

    @property
    def rate_differs(self) -> bool:
        """From that of the release before, by more than chance."""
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
        before = found[-1].observed if found else None
        release = Release(
            version=version,
            observed=observed,
            rate_ratio=rate_ratio(observed, before, confidence) if before else None,
            is_running=version in running,
            repairs_differ=before is not None
            and differ(observed.repairs, before.repairs, confidence),
        )
        found.append(release)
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


class _Sighting(NamedTuple):
    end: float
    start: float
    host: str
    version: str


def _running(fleet: Fleet) -> set[str]:
    """What each site ran last, unless its record ended before the latest release first ran."""
    site_of = {run.host: run.site for run in fleet.up_times}
    sightings = [_Sighting(run.end, run.start, run.host, run.version) for run in fleet.up_times]
    # A release that never came up has an outage and no up-time.
    sightings += [
        _Sighting(outage.start + (outage.length or 0), outage.start, outage.host, outage.version)
        for outage in fleet.outages
        if outage.is_open
    ]
    sightings.sort()
    by_site = defaultdict(list)
    for sighting in sightings:
        by_site[site_of.get(sighting.host)].append(sighting)
    latest_since = _last_release_since(sightings)
    lag = _LAG_S / SECONDS[fleet.unit] if fleet.unit else 0
    current = [each for each in by_site.values() if each[-1].end > latest_since]
    running = {sightings[-1].version}.union(*(_running_at_site(each, lag) for each in current))
    return running | _rolling_out(fleet, sightings[-1].end - lag)


def _rolling_out(fleet: Fleet, since: float) -> set[str]:
    """Replicas of two releases answer in turn, so the newer runs even if the older spoke last."""
    runs = sorted(fleet.up_times, key=lambda run: run.start)
    newest = list(dict.fromkeys(run.version for run in runs))[-1:]
    lately = {run.version for run in runs if run.continues and run.end >= since}
    return lately.intersection(newest)


def _running_at_site(sightings: list[_Sighting], lag: float) -> set[str]:
    """The release that was seen last, and any other that a host still ran beside it."""
    since = _last_release_since(sightings)
    last_of_host = {each.host: each for each in sightings}
    recent = [each for each in last_of_host.values() if each.end >= sightings[-1].end - lag]
    return {each.version for each in recent if each.end > since}


def _last_release_since(sightings: list[_Sighting]) -> float:
    return min(each.start for each in sightings if each.version == sightings[-1].version)
