"""Where the servers stand."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vsmgw.errors import InputError
from vsmgw.planning.capacity.model import area
from vsmgw.planning.capacity.model.dispersion import Objective, disperse, gaps
from vsmgw.planning.capacity.schema.tables import MAX_SITES, SitesTable
from vsmgw.reliability.data import Floats
from vsmgw.report.wording import count


class LocalOutage(NamedTuple):
    """The most sites and servers that one outage of this radius can take."""

    radius_km: float
    sites: int
    servers: int


@dataclass(frozen=True, eq=False)
class ServerSites:
    """The sites that were chosen. Arrays of places have a row of x and y for each."""

    objective: Objective
    proven_best: bool
    names: list[str]
    chosen_km: Floats
    candidates_km: Floats
    # None if the file lists the candidates.
    outline_km: Floats | None
    # Between every two chosen sites.
    gaps_km: Floats
    most_servers_at_a_site: int
    worst_outage: LocalOutage | None


def choose_sites(table: SitesTable, servers: int) -> ServerSites:
    outline = _outline(table)
    listed = table.candidates_km or {}
    candidates = np.array(list(listed.values())) if outline is None else area.grid(outline)
    wanted = table.count or min(servers, len(candidates), MAX_SITES)
    for most, what in ((len(candidates), "possible site"), (servers, "server")):
        if wanted > most:
            raise InputError(f"sites.count is {wanted}, with only {count(most, what)}")
    indices, proven_best = disperse(candidates, wanted, table.objective)
    chosen = candidates[indices]
    if listed:
        candidate_names = list(listed)
        names = [candidate_names[index] for index in indices]
    else:
        names = [str(number + 1) for number in range(len(indices))]
    radius_km = table.outage_radius_km
    return ServerSites(
        objective=table.objective,
        proven_best=proven_best,
        names=names,
        chosen_km=chosen,
        candidates_km=candidates,
        outline_km=outline,
        gaps_km=gaps(chosen),
        most_servers_at_a_site=math.ceil(servers / wanted),
        worst_outage=_worst_outage(chosen, servers, radius_km) if radius_km else None,
    )


def _outline(table: SitesTable) -> Floats | None:
    given = [each for each in (table.rectangle_km, table.polygon_km, table.candidates_km) if each]
    if len(given) != 1:
        raise InputError("sites: give one of rectangle_km, polygon_km and candidates_km")
    if table.rectangle_km:
        width, height = table.rectangle_km
        return np.array([(0.0, 0), (width, 0), (width, height), (0, height)])
    return np.array(table.polygon_km) if table.polygon_km else None


def _worst_outage(sites: Floats, servers: int, radius_km: float) -> LocalOutage:
    hit = area.most_within(sites, radius_km)
    # If the servers do not divide evenly, the fuller sites may be the ones that are hit.
    each, fuller_sites = divmod(servers, len(sites))
    return LocalOutage(radius_km, hit, hit * each + min(hit, fuller_sites))
