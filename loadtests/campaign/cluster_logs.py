"""A run on a swarm as failure logs: one of what meters saw, and one of the parts beneath."""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from loadtests.campaign.failover import ClusterOutcome, Span, merged, stalls
from loadtests.faults.strike import Strike
from loadtests.load.outages import Outage
from vsmgw import __version__
from vsmgw.failurelog import Exposure, Failure, Record
from vsmgw.site import CONCENTRATOR


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _about(run: ClusterOutcome, name: str, host: str) -> dict[str, Any]:
    component = "gateway" if name in run.shards else name
    return {"site": run.site, "component": component, "host": host, "version": __version__}


def _cause(strikes: Sequence[Strike], span: Span) -> Strike | None:
    return next((s for s in strikes if span[1] >= s.began and span[0] < s.settled), None)


def _in_order(records: Iterable[Record]) -> list[Record]:
    return sorted(records, key=lambda record: record.start)


def _waits(run: ClusterOutcome, shard: str) -> list[Outage]:
    return [outage for outage in run.outages if run.shards[outage.meter] == shard]


def _service_records(
    run: ClusterOutcome, service_name: str, spans: Sequence[Span]
) -> Iterator[Record]:
    since, about, waits = (
        run.began,
        _about(run, service_name, service_name),
        _waits(run, service_name),
    )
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


def of_services(run: ClusterOutcome) -> list[Record]:
    """A shard has failed while any of its meters waits, and the concentrator while it is why
    forwarding stalls."""
    records: list[Record] = []
    for shard in dict.fromkeys(run.shards):
        spans = merged(((o.start, o.end) for o in _waits(run, shard)), run.began, run.ended)
        records += _service_records(run, shard, spans)
    if run.trips:
        elsewhere = [strike for strike in run.strikes if CONCENTRATOR not in strike.service_names]
        spans = [span for span in stalls(run) if _cause(elsewhere, span) is None]
        records += _service_records(run, CONCENTRATOR, spans)
    return _in_order(records)


def of_parts(run: ClusterOutcome) -> list[Record]:
    """Each replica, node and database is a host of its own, such as h1.2."""
    records: list[Record] = [strike.fault for strike in run.strikes]
    for name, part in run.parts.items():
        for slot, up_since, failed, repaired in part.spells():
            about, cause = (
                _about(run, name, f"{name}.{slot}"),
                _cause(run.strikes, (failed, failed)),
            )
            failure = Failure(
                **about,
                id=secrets.token_hex(8),
                kind="unavailable",
                injected=cause is not None,
                fault=cause.fault.id if cause else None,
                gateways=cause.meters if cause else 0,
                start=_time(failed),
                detected=_time(failed),
                recovered=None if repaired is None else _time(repaired),
            )
            records += [Exposure(**about, start=_time(up_since), end=_time(failed)), failure]
        for slot, up_since in part.working:
            about = _about(run, name, f"{name}.{slot}")
            records.append(Exposure(**about, start=_time(up_since), end=_time(part.seen)))
    return _in_order(records)
