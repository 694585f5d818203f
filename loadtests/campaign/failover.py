"""What a cluster's faults cost its meters, from their outages. Times are Unix seconds."""

from bisect import bisect_left
from collections.abc import Iterable
from typing import Any

import msgspec

from loadtests.faults.strike import Strike
from loadtests.load.outages import Outage
from loadtests.testbed.parts import Part, pooled

Span = tuple[float, float]

_AVAILABILITY = (
    "The share of all meters' time outside outages. An outage runs from when a reading was due "
    "until the meter's next ack, if that took over {slow_s:g} s or a new connection."
)
_FORWARDING = (
    "The share of time in which no shard's next reading was over {slow_s:g} s late at the "
    "concentrator."
)


class ClusterOutcome(msgspec.Struct):
    began: float
    ended: float
    replicas: int
    keep_alive_s: int
    connect_timeout_s: float
    slow_s: float
    # Between two readings of a meter.
    interval_s: float
    # Each meter's shard.
    shards: list[str]
    outages: list[Outage]
    # For one meter of each shard: when each reading was due, and when the concentrator had it.
    trips: dict[str, list[Span]]
    strikes: list[Strike]
    # By seat, and "node" and "database".
    parts: dict[str, Part]
    site: str


def merged(spans: Iterable[Span], began: float, ended: float) -> list[Span]:
    found: list[Span] = []
    for start, end in sorted((max(start, began), min(end, ended)) for start, end in spans):
        if found and start <= found[-1][1]:
            found[-1] = (found[-1][0], max(found[-1][1], end))
        elif start < end:
            found.append((start, end))
    return found


def stalls(run: ClusterOutcome) -> list[Span]:
    """When a shard's next reading took too long to reach the concentrator."""
    spans = []
    for trips in run.trips.values():
        last = run.began
        for due, stored in trips:
            if stored - (start := max(due, last)) > run.slow_s:
                spans.append((start, stored))
            last = max(last, stored)
    return merged(spans, run.began, run.ended)


def _forwarding_s(run: ClusterOutcome, strike: Strike) -> float | None:
    """Until the concentrator has, from every shard, a reading that was due after the fault."""
    stored = []
    for trips in run.trips.values():
        if (place := bisect_left(trips, (strike.landed,))) == len(trips):
            return None
        stored.append(trips[place][1])
    return max(stored) - strike.began if stored else None


def failover(run: ClusterOutcome, strike: Strike) -> dict[str, Any]:
    during = [o for o in run.outages if o.end > strike.began and o.start < strike.settled]
    # A later wait on the same connection has another cause, such as the replacement's start.
    by = strike.landed + run.interval_s + run.slow_s
    gradual = strike.fault.kind == "rolling_update"
    hit = [outage for outage in during if gradual or outage.reconnected or outage.start < by]
    if gradual:
        # It takes the replicas in turn, so each wait has its own beginning.
        failover_s = max((o.end - o.start for o in hit), default=None)
        stalled = merged(stalls(run), strike.began, strike.settled)
        forwarding_s = max((end - start for start, end in stalled), default=None)
    else:
        failover_s = max((o.end - strike.began for o in hit), default=None)
        forwarding_s = _forwarding_s(run, strike)
    return {
        "kind": strike.fault.kind,
        "target": strike.target,
        "at_s": strike.began - run.began,
        "lasted_s": strike.lifted - strike.began,
        "served": strike.meters,
        "leader": strike.leader,
        "meters": len({outage.meter for outage in hit}),
        "reconnected": len({outage.meter for outage in hit if outage.reconnected}),
        "failover_s": failover_s,
        "keep_alive_s": run.keep_alive_s,
        "unserved_s": sum(o.end - o.start for o in during) / len(run.shards),
        "forwarding_s": forwarding_s,
        "repair_s": strike.settled - strike.began if strike.recovered else None,
        "proof": strike.fault.effect,
    }


def _share_without(spans: Iterable[Span], run: ClusterOutcome, count: int = 1) -> float:
    lost_s = sum(max(min(end, run.ended) - max(start, run.began), 0) for start, end in spans)
    return 1 - lost_s / (count * max(run.ended - run.began, 1e-9))


def summarize(run: ClusterOutcome) -> dict[str, Any]:
    shards = list(dict.fromkeys(run.shards))
    parts = {"gateway": pooled([run.parts[shard] for shard in shards])}
    parts |= {name: pooled([part]) for name, part in run.parts.items() if name not in shards}
    return {
        "replicas": run.replicas,
        "meters": len(run.shards),
        "observed_s": run.ended - run.began,
        "keep_alive_s": run.keep_alive_s,
        "connect_timeout_s": run.connect_timeout_s,
        "availability": _share_without(
            ((outage.start, outage.end) for outage in run.outages), run, len(run.shards)
        ),
        "forwarding_availability": _share_without(stalls(run), run) if run.trips else None,
        "definitions": {
            "availability": _AVAILABILITY.format(slow_s=run.slow_s),
            "forwarding_availability": _FORWARDING.format(slow_s=run.slow_s),
        },
        "parts": parts,
        "parts_by_shard": {shard: pooled([run.parts[shard]]) for shard in shards},
        "failovers": [failover(run, strike) for strike in run.strikes],
    }
