"""What a cluster's faults cost its meters, from their outages. Times are Unix seconds."""

import secrets
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec

from loadtests.cluster.parts import Part, pooled
from loadtests.faults.strike import Strike
from loadtests.load.witness import Outage
from vsmgw.failurelog import Exposure, Failure, Record
from vsmgw.fleet.account import Log
from vsmgw.site import CONCENTRATOR

Span = tuple[float, float]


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


def merged(spans: Iterable[Span], began: float, ended: float) -> list[Span]:
    found: list[Span] = []
    for start, end in sorted((max(start, began), min(end, ended)) for start, end in spans):
        if found and start <= found[-1][1]:
            found[-1] = (found[-1][0], max(found[-1][1], end))
        elif start < end:
            found.append((start, end))
    return found


def _waits(run: ClusterOutcome, shard: str) -> list[Outage]:
    return [outage for outage in run.outages if run.shards[outage.meter] == shard]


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
    # Later waits have other causes, such as the replacement's start on the same cores.
    by = strike.landed + run.interval_s + run.slow_s
    gradual = strike.fault.kind == "rolling_update"
    hit = [outage for outage in during if gradual or outage.start < by]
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
        "meters": len({outage.meter for outage in hit}),
        "reconnected": len({outage.meter for outage in hit if outage.reconnected}),
        "failover_s": failover_s,
        "keep_alive_s": run.keep_alive_s,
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
        "keep_alive_s": run.keep_alive_s,
        "connect_timeout_s": run.connect_timeout_s,
        "availability": _share_without(
            ((outage.start, outage.end) for outage in run.outages), run, len(run.shards)
        ),
        "forwarding_availability": _share_without(stalls(run), run) if run.trips else None,
        "parts": parts,
        "parts_by_shard": {shard: pooled([run.parts[shard]]) for shard in shards},
        "failovers": [failover(run, strike) for strike in run.strikes],
    }


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _cause(strikes: Sequence[Strike], span: Span) -> Strike | None:
    return next((s for s in strikes if span[1] > s.began and span[0] < s.settled), None)


def _seat_records(
    run: ClusterOutcome, log: Log, seat: str, spans: Sequence[Span]
) -> Iterator[Record]:
    since, about, waits = run.began, log.about(seat), _waits(run, seat)
    for start, end in spans:
        if start > since:
            yield Exposure(**about, start=_time(since), end=_time(start))
        within = [outage for outage in waits if outage.start < end and outage.end > start]
        count = len({outage.meter for outage in within}) or len(run.shards)
        cause = _cause(run.strikes, (start, end))
        yield Failure(
            **about,
            id=secrets.token_hex(8),
            kind="unavailable" if cause or any(o.reconnected for o in within) else "slow",
            injected=cause is not None,
            fault=cause.fault.id if cause else None,
            gateways=count,
            start=_time(start),
            detected=_time(min(start + run.slow_s, end)),
            recovered=_time(end),
            detail=f"{count} meters waited for an ack" if within else "forwarding stalled",
        )
        since = end
    if since < run.ended:
        yield Exposure(**about, start=_time(since), end=_time(run.ended))


def records(run: ClusterOutcome, log: Log) -> Iterator[Record]:
    """A shard has failed while any of its meters waits, and the concentrator while it is why
    forwarding stalls."""
    for shard in dict.fromkeys(run.shards):
        spans = merged(((o.start, o.end) for o in _waits(run, shard)), run.began, run.ended)
        yield from _seat_records(run, log, shard, spans)
    if not run.trips:
        return
    elsewhere = [strike for strike in run.strikes if CONCENTRATOR not in strike.seats]
    spans = [span for span in stalls(run) if _cause(elsewhere, span) is None]
    yield from _seat_records(run, log, CONCENTRATOR, spans)
