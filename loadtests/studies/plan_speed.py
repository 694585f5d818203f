"""CPU time of `vsmgw plan availability` on diagrams of 200 parts, without Python's start.

OMP_NUM_THREADS=1 python -m loadtests.studies.plan_speed [FOLDER]

With a FOLDER, the diagrams' files stay there.
"""

import random
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from vsmgw.errors import InputError
from vsmgw.planning.availability.report import to_json
from vsmgw.planning.availability.solve import solve
from vsmgw.planning.sources import Sources

PARTS = [f"p{number}" for number in range(200)]


def gate(kind: str, inputs: Iterable[str]) -> str:
    return f"{kind}({', '.join(inputs)})"


def k_of_n(k: int, inputs: Iterable[str]) -> str:
    return gate("kofn", [str(k), *inputs])


def diagrams() -> dict[str, str]:
    nested = PARTS[0]
    for at, part in enumerate(PARTS[1:]):
        nested = gate("parallel" if at % 2 else "series", [nested, part])
    pairs = [gate("parallel", PARTS[at : at + 2]) for at in range(0, 200, 2)]
    chains = [gate("series", PARTS[at::20]) for at in range(20)]
    ring = [gate("parallel", [PARTS[at - 1], PARTS[at]]) for at in range(200)]
    racks = [gate("series", [PARTS[0], PARTS[1 + at % 9], PARTS[at]]) for at in range(10, 200)]
    source = random.Random(1)
    tangle = [gate("parallel", source.sample(PARTS, 3)) for _ in range(400)]
    return {
        "series": gate("series", PARTS),
        "100 pairs": gate("series", pairs),
        "20 chains": gate("parallel", chains),
        "nested": nested,
        "100 of 200": k_of_n(100, PARTS),
        "ring": gate("series", ring),
        "150 of 190 in shared racks": k_of_n(150, racks),
        "tangle": gate("series", tangle),
    }


def write(path: Path, structure: str, uncertain: bool) -> Path:
    lines = [f'structure = "{structure}"', "[components]"]
    source = random.Random(2)
    for part in PARTS:
        mttf = source.randint(500, 9000)
        interval = f", mttf_interval_h = [{mttf / 2}, {mttf * 2}]" if uncertain else ""
        lines.append(f"{part} = {{ mttf_h = {mttf}, mttr_h = 24{interval} }}")
    path.write_text("\n".join(lines))
    return path


def seconds(path: Path, target: float | None = None) -> str:
    """The median of three."""
    taken = []
    remark = ""
    for _ in range(3):
        start = time.process_time()
        try:
            found = to_json(solve(path, Sources(path.parent), target=target))
            remark = " (heuristic)" if target and not found["duplicates"]["exact"] else ""
        except InputError:
            remark = " (refused)"
        taken.append(time.process_time() - start)
    return f"{statistics.median(taken):.2f} s{remark}"


def main(folder: Path) -> None:
    print("| Diagram | Exact rates | Uncertain rates | With a target |\n|---|---|---|---|")
    for name, structure in diagrams().items():
        stem = name.replace(" ", "-")
        plain = write(folder / f"{stem}.toml", structure, uncertain=False)
        uncertain = write(folder / f"{stem}-uncertain.toml", structure, uncertain=True)
        try:
            # A tenth of the downtime.
            target = 1 - to_json(solve(plain, Sources(folder)))["unavailability"] / 10
        except InputError:
            print(f"| {name} | {seconds(plain)} | | |")
        else:
            print(
                f"| {name} | {seconds(plain)} | {seconds(uncertain)} | {seconds(plain, target)} |"
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
