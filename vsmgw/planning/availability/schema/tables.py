"""The keys of a block diagram's file."""

from typing import Any

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.lifetimes import DistributionKind
from vsmgw.planning.files import RatesTable
from vsmgw.tomlfile import Table


def check_share(value: float, key: str) -> float:
    if not 0 <= value <= 1:
        hint = f"; for {value:.12g} % write {value / 100:.12g}" if 1 < value <= 100 else ""
        raise InputError(f"{key} must be from 0 to 1, not {value:.12g}{hint}")
    return value


class DistributionTable(Table, frozen=True):
    """How times scatter around the part's MTTF or MTTR."""

    distribution: DistributionKind
    shape: float | None = None
    # The scale of a Weibull distribution, which may be given in place of the mean.
    scale_h: float | None = None
    sd_h: float | None = None


class ComponentTable(RatesTable, frozen=True, kw_only=True):
    availability: float | None = None
    service: str | None = None
    cost: float = 1.0
    lifetime: DistributionTable | None = None
    repair: DistributionTable | None = None


class DiagramFile(Table, frozen=True):
    structure: str
    # Each is read on its own, so that an error can name it.
    components: dict[str, Any]
    blocks: dict[str, str] = {}  # noqa: RUF012 (msgspec copies it)
    version: int = 1
    title: str = ""
    target: float | None = None
    observed: float | None = None
    mission_h: float | None = None
