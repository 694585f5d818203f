"""The change between two runs, beside their noise."""

from typing import NamedTuple

from loadtests.bench.results import METRICS, Figure, Results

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
    overlap = max(min(old.samples), min(new.samples)) <= min(max(old.samples), max(new.samples))
    if overlap or abs(difference) <= max(old.spread, new.spread):
        return "within noise"
    better = METRICS[old.metric].better if old.metric in METRICS else 0
    return "changed" if not better else "better" if better * difference > 0 else "worse"


def changes(before: Results, after: Results) -> list[Change]:
    found = []
    for old in before.figures:
        if new := after.find(old.case, old.metric):
            change = noise = None
            if old.median:
                change = new.median / old.median - 1
                if min(len(old.samples), len(new.samples)) > 1:
                    noise = max(old.spread, new.spread) / old.median
            medians = (old.median, new.median)
            found.append(
                Change(old.case, old.metric, old.unit, *medians, change, noise, _verdict(old, new))
            )
    return found


def caveats(before: Results, after: Results) -> list[str]:
    notes = []
    old = {"runtime": before.runtime, **before.machine, **before.settings}
    new = {"runtime": after.runtime, **after.machine, **after.settings}
    for key in sorted(old.keys() | new.keys()):
        if old.get(key) != new.get(key):
            notes.append(f"The runs differ in {key}: {old.get(key)} and {new.get(key)}.")
    if alone := len(before.figures) + len(after.figures) - 2 * len(changes(before, after)):
        notes.append(f"{alone} figure(s) are in only one of the runs.")
    return notes
