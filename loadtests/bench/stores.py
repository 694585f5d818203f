"""The same load on SQLite and on PostgreSQL, in turns."""

from collections.abc import Sequence

from loadtests.bench.lab import Lab
from loadtests.bench.targets import Shape, ThrowawaySite


async def run(lab: Lab, shapes: Sequence[Shape]) -> None:
    targets = {}
    for shape in shapes:
        targets[f"{shape}, SQLite"] = ThrowawaySite(lab, shape, sqlite=True)
        targets[f"{shape}, PostgreSQL"] = ThrowawaySite(lab, shape)
    for _ in lab.rounds():
        for measure, mode in ((lab.measure_acks, "acks"), (lab.measure_stored, "end to end")):
            for name, target in targets.items():
                async with target.connected() as generator:
                    await measure(f"{name}, {mode}", target.fleet, generator)
    for shape in shapes:
        for metric, mode in (("acks", "acks"), ("stored", "end to end")):
            lab.results.add_ratio(
                f"{shape} {metric}: PostgreSQL / SQLite",
                metric,
                f"{shape}, PostgreSQL, {mode}",
                f"{shape}, SQLite, {mode}",
            )
