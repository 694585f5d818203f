"""The same load on SQLite and on PostgreSQL, in turns."""

from collections.abc import Sequence

from loadtests.bench.lab import Lab
from loadtests.bench.rates import Shape, Subject

_TITLES = {False: "SQLite", True: "PostgreSQL"}


async def run(lab: Lab, shapes: Sequence[Shape]) -> None:
    subjects = {
        f"{shape}, {title}": Subject(lab, shape, sqlite=not on_postgres)
        for shape in shapes
        for on_postgres, title in _TITLES.items()
    }
    for _ in lab.rounds():
        for measure, mode in ((lab.acks, "acks"), (lab.stored, "end to end")):
            for name, subject in subjects.items():
                async with subject.ready() as generator:
                    await measure(f"{name}, {mode}", subject.fleet, generator)
    for shape in shapes:
        for metric, mode in (("acks", "acks"), ("stored", "end to end")):
            cases = (f"{shape}, {_TITLES[each]}, {mode}" for each in (True, False))
            lab.results.add_ratio(f"{shape} {metric}: PostgreSQL / SQLite", metric, *cases)
