"""`vsmgw plan service`: from a TOML file to the figures of a layered service."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vsmgw.errors import InputError
from vsmgw.planning.service.file import read
from vsmgw.planning.service.model.chain import Chain
from vsmgw.planning.service.model.draws import figures
from vsmgw.planning.service.sheet import describe
from vsmgw.planning.service.study import Study, study, to_json
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import Rates
from vsmgw.report.sheet import Sheet


@dataclass(frozen=True)
class Outcome:
    study: Study

    def to_json(self) -> dict[str, Any]:
        return to_json(self.study)

    def sheet(self) -> Sheet:
        return describe(self.study)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def solve(path: Path, sources: Sources) -> Outcome:
    plan = read(path, sources.beside(path))
    with _naming(path):
        return Outcome(study(plan, sources))


def as_part(path: Path, sources: Sources) -> Rates:
    """The two-state part that is down as long and as often as the service."""
    sources.files.add(path.resolve())
    plan = read(path, sources.beside(path))
    with _naming(path):
        chain = Chain(plan.model)
        found = figures(chain, chain.solve(), plan.draws)
    return Rates(found.mttf_h, found.mttr_h, f"the service model {path.name}")
