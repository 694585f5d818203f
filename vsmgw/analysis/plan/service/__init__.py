"""`vsmgw plan service`: from a TOML file to the figures of a layered service."""

from pathlib import Path

from vsmgw.analysis.plan.service.file import read
from vsmgw.analysis.plan.sources import Sources
from vsmgw.errors import InputError
from vsmgw.reliability.plan.service.chain import Chain
from vsmgw.reliability.plan.service.draws import figures
from vsmgw.reliability.plan.uncertainty import Rates


def as_part(path: Path, sources: Sources) -> Rates:
    """The two-state part that is down as long and as often as the service."""
    sources.files.add(path.resolve())
    plan = read(path, sources.beside(path))
    try:
        chain = Chain(plan.model)
        found = figures(chain, chain.solve(), plan.draws)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Rates(found.mttf_h, found.mttr_h, f"the service model {path.name}")
