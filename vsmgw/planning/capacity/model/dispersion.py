"""Picks sites far apart.

Few candidates are searched in full. For many, a greedy choice and two sweeps in rows each give a
start, each start is improved by moving one site at a time, and the best of them wins.
"""

import itertools
import math
from typing import Literal

import numpy as np

from vsmgw.planning.capacity.model.area import distances
from vsmgw.reliability.data import Floats

# The smallest distance between two sites, or the sum over all pairs.
Objective = Literal["max-min", "max-sum"]
# A full search may look at so many distances.
_MAX_PAIRS = 2_000_000
_PASSES = 6
_HALVINGS = 12


def gaps(sites: Floats) -> Floats:
    """The distance between every two sites."""
    return distances(sites, sites)[np.triu_indices(len(sites), 1)]


def _join(objective: Objective) -> np.ufunc:
    """How distances combine into the figure that is maximised."""
    return np.minimum if objective == "max-min" else np.add


def _exhaustive(points: Floats, count: int, objective: Objective) -> list[int]:
    subsets = np.array(list(itertools.combinations(range(len(points)), count)))
    first, second = np.triu_indices(count, 1)
    pairs = distances(points, points)[subsets[:, first], subsets[:, second]]
    return list(subsets[_join(objective).reduce(pairs, axis=1).argmax()])


def _farthest_first(points: Floats, count: int, objective: Objective) -> list[int]:
    """The greedy heuristic of the thesis's algorithm 4.1, from an outermost point."""
    chosen = [int(distances(points.mean(axis=0)[None], points).argmax())]
    merit = distances(points[chosen], points)[0]
    while len(chosen) < count:
        merit[chosen[-1]] = -np.inf
        chosen.append(int(merit.argmax()))
        merit = _join(objective)(merit, distances(points[chosen[-1:]], points)[0])
    return chosen


def _in_rows(points: Floats, count: int, axis: int, best: list[int]) -> list[int]:
    """Sweep across, keeping the widest gap that yields enough sites. It packs like a lattice."""
    order = np.lexsort((points[:, 1 - axis], points[:, axis]))
    # The greedy gap is at least half the optimum.
    low = float(gaps(points[best]).min())
    high = 2 * low
    for _ in range(_HALVINGS):
        gap = (low + high) / 2
        left = order
        chosen: list[int] = []
        while len(left) and len(chosen) < count:
            chosen.append(int(left[0]))
            from_chosen = distances(points[left[:1]], points[left[1:]])[0]
            left = left[1:][from_chosen >= gap]
        if len(chosen) == count:
            low = gap
            best = chosen
        else:
            high = gap
    return best


def _exchanged(points: Floats, chosen: list[int], objective: Objective) -> list[int]:
    """Move one site at a time to the best place, given the others."""
    join = _join(objective)
    neutral = np.inf if objective == "max-min" else 0.0
    chosen = list(chosen)
    rows = distances(points[chosen], points)
    for _ in range(_PASSES):
        start = list(chosen)
        # For every point: its joined distances to the sites before the one that moves, and to
        # those after it. Keeping the two apart spares joining all rows again for each site.
        before = np.full(len(points), neutral)
        after = np.vstack([join.accumulate(rows[:0:-1])[::-1], before])
        for site, place in enumerate(start):
            merit = join(before, after[site])
            kept = merit[place]
            merit[chosen] = -np.inf
            if merit.max() > kept * (1 + 1e-9):
                chosen[site] = int(merit.argmax())
                rows[site] = distances(points[[chosen[site]]], points)[0]
            before = join(before, rows[site])
        if chosen == start:
            break
    return chosen


def disperse(points: Floats, count: int, objective: Objective) -> tuple[list[int], bool]:
    """The indices of the sites, and whether they are proven to be the best."""
    if count == 1:
        return [int(distances(points.mean(axis=0)[None], points).argmin())], True
    if math.comb(len(points), count) * math.comb(count, 2) <= _MAX_PAIRS:
        return sorted(map(int, _exhaustive(points, count, objective))), True
    starts = [_farthest_first(points, count, objective)]
    if objective == "max-min":
        starts += [_in_rows(points, count, axis, starts[0]) for axis in (0, 1)]
    found = [_exchanged(points, start, objective) for start in starts]
    best = max(found, key=lambda each: _join(objective).reduce(gaps(points[each])))
    return sorted(best), False
