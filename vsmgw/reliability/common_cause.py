"""Outages of several hosts that have one cause, such as a power cut, as one event.

Growth models and exact intervals assume that failures come independently. Twenty hosts that go
down together are one piece of evidence, and counted as twenty they fake a trend.

Injected failures have a known cause. Real ones are joined if they begin within a few minutes, each
while the first is still going on, and chance would hardly put so many so close together.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

from scipy.special import pdtrc

from vsmgw.durations import SECONDS
from vsmgw.failurelog import DATA_KINDS
from vsmgw.reliability.fleet import Fleet, Outage

# Probes and time-outs spread the starts of one event over some time.
_WINDOW_S = 300
# Starts are known no better than this, so closer ones are no less likely by chance.
_RESOLUTION_S = 1
# A group that chance gives more often than this is no candidate.
_CANDIDATE = 0.001
# Of the groups that are joined, about this share may be coincidences.
_FALSE_DISCOVERIES = 0.01

Event = tuple[Outage, ...]


class _Group(NamedTuple):
    """Outages that began close together, and how likely that is without a common cause."""

    outages: Event
    chance: float


# Several parts of an analysis ask about one fleet, and a large one takes seconds.
_KNOWN: WeakKeyDictionary[Fleet, tuple[Event, ...]] = WeakKeyDictionary()


def events(fleet: Fleet) -> tuple[Event, ...]:
    """The fleet's outages, grouped by cause and in the order of their starts."""
    if fleet not in _KNOWN:
        _KNOWN[fleet] = tuple(sorted(_grouped(fleet), key=lambda event: event[0].start))
    return _KNOWN[fleet]


def _grouped(fleet: Fleet) -> list[Event]:
    found: list[Event] = []
    real = []
    by_fault = defaultdict(list)
    for outage in sorted(fleet.outages, key=lambda outage: outage.start):
        if outage.kind in DATA_KINDS or not fleet.has_times:
            found.append((outage,))
        elif outage.fault is None:
            real.append(outage)
        else:
            by_fault[outage.fault].append(outage)
    for outages in by_fault.values():
        if len({outage.host for outage in outages}) == len(outages):
            found.append(tuple(outages))
        else:
            found += [(outage,) for outage in outages]
    return [*found, *_coincident(real, fleet)]


def down_time(event: Event) -> float | None:
    """What the event cost, summed over its hosts, or None if no length is known."""
    lengths = [outage.length for outage in event if outage.length is not None]
    if not lengths:
        return None
    return sum(lengths) * len(event) / len(lengths)


def _coincident(outages: list[Outage], fleet: Fleet) -> Iterator[Event]:
    """Joins the least likely groups, as many as Benjamini and Hochberg's rule allows."""
    groups = sorted(_candidates(outages, fleet), key=lambda group: group.chance)
    joined = 0
    for rank, group in enumerate(groups, 1):
        if group.chance * len(groups) <= _FALSE_DISCOVERIES * rank:
            joined = rank
    for group in groups[:joined]:
        yield group.outages
    for group in groups[joined:]:
        yield from ((outage,) for outage in group.outages)


def _candidates(outages: list[Outage], fleet: Fleet) -> Iterator[_Group]:
    """Each outage in one group, most of them alone."""
    # Without a unit of time, only equal starts count as close.
    second = 1 / SECONDS[fleet.unit] if fleet.unit else 0
    observed = max((host.up_time for host in fleet.by_host.values()), default=0)
    index = 0
    while index < len(outages):
        close = _overlapping(outages, index, _WINDOW_S * second)
        chance = 1.0
        if len(close) > 1 and observed:
            width = max(close[-1].start - close[0].start, _RESOLUTION_S * second)
            # The group itself must not raise the rate that it is tested against.
            rate = (len(outages) - len(close) + 1) / observed
            rate = max(rate, _rate_nearby(outages, index, index + len(close)))
            chance = float(pdtrc(len(close) - 2, rate * width))
        group = _Group(tuple(close), chance) if chance < _CANDIDATE else _Group((close[0],), 1.0)
        yield group
        index += len(group.outages)


def _rate_nearby(outages: list[Outage], first: int, stop: int) -> float:
    """By the gaps on either side. Hosts that age in step fail close together without a cause."""
    gaps = [
        outages[index].start - outages[index - 1].start
        for index in (first, stop)
        if 0 < index < len(outages)
    ]
    return max((1 / (2 * gap) for gap in gaps if gap), default=0.0)


def _overlapping(outages: list[Outage], index: int, window: float) -> list[Outage]:
    """The outage at the index, and those of other hosts that follow it closely."""
    first = outages[index]
    reach = window if first.length is None else min(window, first.length)
    group = {first.host: first}
    for later in range(index + 1, len(outages)):
        outage = outages[later]
        if outage.start - first.start > reach or outage.host in group:
            break
        group[outage.host] = outage
    return list(group.values())
