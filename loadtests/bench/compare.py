"""The change between two runs, beside their noise."""

from typing import NamedTuple

from loadtests.bench.results import METRICS, Better, Figure, Results

# With fewer samples, the spread says too little about the noise.
_MIN_ROUNDS = 3


class Change(NamedTuple):
    case: str
    metric: str
    unit: str
    before: float
    after: float
    # Shares of the earlier median. The noise is the wider of the two spreads.
    change: float | None
    noise: float | None
    verdict: str


def _verdict(old: Figure, new: Figure) -> str:
    if min(len(old.samples), len(new.samples)) < _MIN_ROUNDS:
        return "same" if old.median == new.median else "too few rounds to tell"
    difference = new.median - old.median
    overlap = min(old.samples) <= max(new.samples) and min(new.samples) <= max(old.samples)
    if overlap or abs(difference) <= max(old.spread, new.spread):
        return "within noise"
    better = METRICS[old.metric].better if old.metric in METRICS else Better.DEPENDS
    if better is Better.DEPENDS:
        return "changed"
    direction = Better.HIGHER if difference > 0 else Better.LOWER
    return "better" if direction is better else "worse"


def _change(old: Figure, new: Figure) -> Change:
    change = None
    noise = None
    if old.median:
        change = new.median / old.median - 1
        if min(len(old.samples), len(new.samples)) > 1:
            noise = max(old.spread, new.spread) / old.median
    verdict = _verdict(old, new)
    return Change(old.case, old.metric, old.unit, old.median, new.median, change, noise, verdict)


def changes(before: Results, after: Results) -> list[Change]:
    """Of each figure that both runs have."""
    found = []
    for old in before.figures:
        if new := after.find(old.case, old.metric):
            found.append(_change(old, new))
    return found


def caveats(before: Results, after: Results) -> list[str]:
    """What makes the two runs hard to compare."""
    notes = []
    old = {"runtime": before.runtime, **before.machine, **before.settings}
    new = {"runtime": after.runtime, **after.machine, **after.settings}
    for key in sorted(old.keys() | new.keys()):
        if old.get(key) != new.get(key):
            notes.append(f"The runs differ in {key}: {old.get(key)} and {new.get(key)}.")
    unmatched = len(before.figures) + len(after.figures) - 2 * len(changes(before, after))
    if unmatched:
        notes.append(f"{unmatched} figure(s) are in only one of the runs.")
    return notes
