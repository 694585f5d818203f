"""What a swarm's faults cost its meters, from their outages. Times are Unix seconds."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec

from loadtests.load.checker import Delivery
from loadtests.load.outages import Outage
from loadtests.testbed.swarm.injected_fault import InjectedFault
from loadtests.testbed.swarm.parts import PartGroup, pooled

_AVAILABILITY = (
    "The share of all meters' time outside outages. An outage runs from when a reading was due "
    "until the meter's next ack, if that took over {slow_s:g} s or a new connection."
)
_FORWARDING = (
    "The share of time in which no shard's next reading was over {slow_s:g} s late at the "
    "concentrator."
)


class Span(NamedTuple):
    start: float
    end: float


class SwarmHistory(msgspec.Struct, kw_only=True):
    """What was seen during one run on a swarm."""

    site: str
    # Of the build that all replicas run.
    label: str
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
    # The readings of one meter of each shard.
    deliveries: dict[str, list[Delivery]]
    faults: list[InjectedFault]
    # By service name, and "node" and "database".
    parts: dict[str, PartGroup]


def merged(spans: Iterable[Span | Outage], began: float, ended: float) -> list[Span]:
    """The times between `began` and `ended` that any of the spans covers, in order."""
    clipped = [Span(max(span.start, began), min(span.end, ended)) for span in spans]
    found: list[Span] = []
    for span in sorted(clipped):
        if found and span.start <= found[-1].end:
            last = found.pop()
            found.append(Span(last.start, max(last.end, span.end)))
        elif span.start < span.end:
            found.append(span)
    return found


def stalls(history: SwarmHistory) -> list[Span]:
    """When a shard's next reading took too long to reach the concentrator."""
    spans = []
    for deliveries in history.deliveries.values():
        last_stored = history.began
        for due, stored in deliveries:
            awaited_since = max(due, last_stored)
            if stored - awaited_since > history.slow_s:
                spans.append(Span(awaited_since, stored))
            last_stored = max(last_stored, stored)
    return merged(spans, history.began, history.ended)


def _forwarding_s(history: SwarmHistory, injected: InjectedFault) -> float | None:
    """Until the concentrator has, from every shard, a reading that was due after the fault."""
    arrivals = []
    for deliveries in history.deliveries.values():
        first_after = bisect_left(deliveries, injected.landed, key=lambda delivery: delivery.due)
        if first_after == len(deliveries):
            return None
        arrivals.append(deliveries[first_after].stored)
    return max(arrivals) - injected.began if arrivals else None


def _longest_s(spans: Iterable[Span | Outage]) -> float | None:
    return max((span.end - span.start for span in spans), default=None)


def _failover(history: SwarmHistory, injected: InjectedFault) -> dict[str, Any]:
    during = [
        outage
        for outage in history.outages
        if outage.end > injected.began and outage.start < injected.settled
    ]
    if injected.fault.kind == "rolling_update":
        # It takes the replicas in turn, so each wait has its own beginning.
        caused = during
        failover_s = _longest_s(caused)
        forwarding_s = _longest_s(merged(stalls(history), injected.began, injected.settled))
    else:
        # A later wait on the same connection has another cause, such as the replacement's start.
        latest_start = injected.landed + history.interval_s + history.slow_s
        caused = [outage for outage in during if outage.reconnected or outage.start < latest_start]
        failover_s = max((outage.end - injected.began for outage in caused), default=None)
        forwarding_s = _forwarding_s(history, injected)
    return {
        "kind": injected.fault.kind,
        "target": injected.target,
        "at_s": injected.began - history.began,
        "lasted_s": injected.lifted - injected.began,
        "served": injected.meters,
        "leader": injected.leader,
        "meters": len({outage.meter for outage in caused}),
        "reconnected": len({outage.meter for outage in caused if outage.reconnected}),
        "failover_s": failover_s,
        "keep_alive_s": history.keep_alive_s,
        "unserved_s": sum(outage.end - outage.start for outage in during) / len(history.shards),
        "forwarding_s": forwarding_s,
        "repair_s": injected.settled - injected.began if injected.recovered else None,
        "proof": injected.fault.effect,
    }


def _share_outside(spans: Sequence[Span | Outage], history: SwarmHistory, count: int = 1) -> float:
    """The share of the run's time, taken `count` times, that the spans leave."""
    lost_s = sum(
        max(min(span.end, history.ended) - max(span.start, history.began), 0) for span in spans
    )
    return 1 - lost_s / (count * max(history.ended - history.began, 1e-9))


def summarize(history: SwarmHistory) -> dict[str, Any]:
    """The key "cluster" of results.json."""
    meters = len(history.shards)
    shards = list(dict.fromkeys(history.shards))
    parts = {"gateway": pooled([history.parts[shard] for shard in shards])}
    for name, group in history.parts.items():
        if name not in shards:
            parts[name] = pooled([group])
    forwarding = _share_outside(stalls(history), history) if history.deliveries else None
    return {
        "replicas": history.replicas,
        "meters": meters,
        "observed_s": history.ended - history.began,
        "keep_alive_s": history.keep_alive_s,
        "connect_timeout_s": history.connect_timeout_s,
        "availability": _share_outside(history.outages, history, meters),
        "forwarding_availability": forwarding,
        "definitions": {
            "availability": _AVAILABILITY.format(slow_s=history.slow_s),
            "forwarding_availability": _FORWARDING.format(slow_s=history.slow_s),
        },
        "parts": parts,
        "parts_by_shard": {shard: pooled([history.parts[shard]]) for shard in shards},
        "failovers": [_failover(history, injected) for injected in history.faults],
    }
