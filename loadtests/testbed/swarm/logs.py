"""A run on a swarm as two failure logs: one of what meters saw, and one of the parts beneath."""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from loadtests.load.outages import Outage
from loadtests.testbed.swarm.failover import Span, SwarmHistory, merged, stalls
from loadtests.testbed.swarm.injected_fault import InjectedFault
from loadtests.testbed.swarm.parts import PartFailure
from vsmgw.failurelog import Exposure, Failure, Record
from vsmgw.site import CONCENTRATOR


def _time(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)


def _about(history: SwarmHistory, name: str, host: str) -> dict[str, Any]:
    component = "gateway" if name in history.shards else name
    return {"site": history.site, "component": component, "host": host, "version": history.label}


def _exposure(about: dict[str, Any], start: float, end: float) -> Exposure:
    return Exposure(**about, start=_time(start), end=_time(end))


def _cause(faults: Sequence[InjectedFault], span: Span) -> InjectedFault | None:
    """The first fault that was at work during the span."""
    for injected in faults:
        if span.end >= injected.began and span.start < injected.settled:
            return injected
    return None


def _in_order(records: Iterable[Record]) -> list[Record]:
    return sorted(records, key=lambda record: record.start)


def _outages_of(history: SwarmHistory, shard: str) -> list[Outage]:
    return [outage for outage in history.outages if history.shards[outage.meter] == shard]


def _service_records(
    history: SwarmHistory, service_name: str, failed: Sequence[Span]
) -> Iterator[Record]:
    """A failure for each span, and up-time for the rest of the run."""
    about = _about(history, service_name, service_name)
    outages = _outages_of(history, service_name)
    up_since = history.began
    for span in failed:
        if span.start > up_since:
            yield _exposure(about, up_since, span.start)
        within = [each for each in outages if each.start < span.end and each.end > span.start]
        meters = len({outage.meter for outage in within}) or len(history.shards)
        cause = _cause(history.faults, span)
        was_down = cause is not None or any(outage.reconnected for outage in within)
        yield Failure(
            **about,
            id=secrets.token_hex(8),
            kind="unavailable" if was_down else "slow",
            injected=cause is not None,
            fault=cause.fault.id if cause else None,
            gateways=meters,
            start=_time(span.start),
            detected=_time(min(span.start + history.slow_s, span.end)),
            recovered=_time(span.end),
            detail=f"{meters} meters waited for an ack" if within else "forwarding stalled",
        )
        up_since = span.end
    if up_since < history.ended:
        yield _exposure(about, up_since, history.ended)


def of_services(history: SwarmHistory) -> list[Record]:
    """A shard has failed while any of its meters waits.

    The concentrator has failed while forwarding stalls, unless a fault elsewhere explains that.
    """
    records: list[Record] = []
    for shard in dict.fromkeys(history.shards):
        failed = merged(_outages_of(history, shard), history.began, history.ended)
        records += _service_records(history, shard, failed)
    if history.deliveries:
        elsewhere = [each for each in history.faults if CONCENTRATOR not in each.service_names]
        failed = [span for span in stalls(history) if _cause(elsewhere, span) is None]
        records += _service_records(history, CONCENTRATOR, failed)
    return _in_order(records)


def _part_failure(history: SwarmHistory, about: dict[str, Any], failure: PartFailure) -> Failure:
    cause = _cause(history.faults, Span(failure.failed, failure.failed))
    return Failure(
        **about,
        id=secrets.token_hex(8),
        kind="unavailable",
        injected=cause is not None,
        fault=cause.fault.id if cause else None,
        gateways=cause.meters if cause else 0,
        start=_time(failure.failed),
        detected=_time(failure.failed),
        recovered=None if failure.repaired is None else _time(failure.repaired),
    )


def of_parts(history: SwarmHistory) -> list[Record]:
    """Each replica, node and database is a host of its own, such as h1.2."""
    records: list[Record] = [injected.fault for injected in history.faults]
    for name, group in history.parts.items():
        for failure in group.failures():
            about = _about(history, name, f"{name}.{failure.slot}")
            records.append(_exposure(about, failure.up_since, failure.failed))
            records.append(_part_failure(history, about, failure))
        for part in group.working:
            about = _about(history, name, f"{name}.{part.slot}")
            records.append(_exposure(about, part.up_since, group.last_seen))
    return _in_order(records)
