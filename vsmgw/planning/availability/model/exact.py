"""Long-run availability and importances, for parts that fail and are repaired independently."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsmgw.planning.availability.model.modules import Module
from vsmgw.planning.uncertainty import DRAWS, Uncertain
from vsmgw.reliability.data import Floats

# Nodes × draws. A large diagram gets fewer draws.
_WORK = 6_000_000
_FEWEST_DRAWS = 200


class Importance(NamedTuple):
    """How much one part matters to the system."""

    # The share of all time in which the system's state depends on this part.
    birnbaum: Uncertain
    # The share of the downtime in which repairing this part alone would end the outage.
    criticality: Uncertain
    # How much unavailability a second such part in parallel takes away.
    gain: Uncertain


class DiagramSolution(NamedTuple):
    availability: Uncertain
    unavailability: Uncertain
    importance: list[Importance]
    # The mean lengths of an up period and of an outage.
    mttf_h: Uncertain | None
    mttr_h: Uncertain | None
    # How many draws the intervals rest on; 0 if every input is exact.
    draws: int


def evaluate(modules: Sequence[Module], down: Floats) -> tuple[Floats, Floats, Floats]:
    """Availability, unavailability and Birnbaum importances, for each column of `down`."""
    n = len(down)
    q = np.concatenate([down, np.zeros((len(modules), down.shape[1]))])
    p = 1 - q
    # Upwards: each module from its leaves, and each leaf's importance within its module.
    within = []
    for node, module in enumerate(modules, n):
        leaves = list(module.leaves)
        p[node], q[node], importance = module.bdd.solve(p[leaves], q[leaves])
        within.append(importance)
    # Downwards: by the chain rule, the importances along the way to a part multiply.
    birnbaum = np.ones(q.shape)
    for index in reversed(range(len(modules))):
        birnbaum[list(modules[index].leaves)] = birnbaum[n + index] * within[index]
    return p[-1], q[-1], birnbaum[:n]


def solve(
    modules: Sequence[Module], down: Sequence[Uncertain], failures_per_h: Sequence[Uncertain] | None
) -> DiagramSolution:
    """`failures_per_h` counts per hour of calendar time, 1 / (MTTF + MTTR), for every part."""
    inputs = [*down, *(failures_per_h or ())]
    counts = [len(each.draws) for each in inputs if each.draws is not None]
    affordable = max(_FEWEST_DRAWS, _WORK // sum(len(module.bdd.nodes) for module in modules))
    draws = min(DRAWS, affordable, *counts) if counts else 0

    def columns(figures: Sequence[Uncertain]) -> Floats:
        """A row for each figure: its value, then its draws."""
        return np.array([np.append(each.value, each.spread[:draws]) for each in figures])

    def figure(row: Floats) -> Uncertain:
        return Uncertain(float(row[0]), row[1:] if draws else None)

    q = columns(down)
    works, fails, birnbaum = evaluate(modules, q)
    criticality = np.divide(birnbaum * q, fails, out=np.zeros(q.shape), where=fails > 0)
    rows = zip(birnbaum, np.minimum(criticality, 1), birnbaum * q * (1 - q), strict=True)
    mttf = mttr = None
    if failures_per_h:
        # The system fails whenever a part fails on which its state depends at that moment.
        outages = (birnbaum * columns(failures_per_h)).sum(axis=0)
        if outages.min() > 1e-300:
            mttf = figure(works / outages)
            mttr = figure(fails / outages)
    importance = [Importance(*map(figure, row)) for row in rows]
    return DiagramSolution(figure(works), figure(fails), importance, mttf, mttr, draws)
