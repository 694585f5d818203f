"""The section on where the servers stand."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from vsmgw.analysis.wording import count, number
from vsmgw.errors import InputError
from vsmgw.planning.capacity import schema
from vsmgw.planning.capacity.model import area
from vsmgw.planning.capacity.model.dispersion import disperse, gaps
from vsmgw.reliability.data import Floats
from vsmgw.report.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _outline(given: schema.Sites) -> Floats | None:
    if sum(map(bool, (given.rectangle_km, given.polygon_km, given.candidates_km))) != 1:
        raise InputError("sites: give one of rectangle_km, polygon_km and candidates_km")
    if given.rectangle_km:
        width, height = given.rectangle_km
        return np.array([(0.0, 0), (width, 0), (width, height), (0, height)])
    return np.array(given.polygon_km) if given.polygon_km else None


class Sites:
    def __init__(self, given: schema.Sites, servers: int) -> None:
        self.given, self.outline, listed = given, _outline(given), given.candidates_km or {}
        self.points = np.array([*listed.values()])
        if self.outline is not None:
            self.points = area.grid(self.outline)
        wanted = given.count or min(servers, len(self.points), schema.MAX_SITES)
        for most, what in ((len(self.points), "possible site"), (servers, "server")):
            if wanted > most:
                raise InputError(f"sites.count is {wanted}, with only {count(most, what)}")
        chosen, self.proven = disperse(self.points, wanted, given.objective)
        self.sites, names = self.points[chosen], list(listed)
        self.names = [names[at] if names else str(n) for n, at in enumerate(chosen, 1)]
        self.gaps, self.servers_each = gaps(self.sites), math.ceil(servers / wanted)
        self.outage = None
        if radius := given.outage_radius_km:
            hit = area.most_within(self.sites, radius)
            # If the servers do not divide evenly, the fuller sites may be the ones that are hit.
            lost = hit * (servers // wanted) + min(hit, servers % wanted)
            self.outage = {"radius_km": radius, "sites": hit, "servers": lost}

    def to_json(self) -> dict[str, Any]:
        some = len(self.gaps) > 0
        return {
            "sites": {
                "objective": self.given.objective,
                "proven_best": self.proven,
                "smallest_distance_km": float(self.gaps.min()) if some else None,
                "mean_distance_km": float(self.gaps.mean()) if some else None,
                "most_servers_at_a_site": self.servers_each,
                "worst_outage": self.outage,
                "chosen_km": dict(zip(self.names, self.sites.round(6).tolist(), strict=True)),
            }
        }

    def figure(self) -> "Figure":
        from vsmgw.planning.capacity.plots import sites

        return sites(self.sites, self.names, self.points, self.outline)

    def write(self, sheet: Sheet) -> None:
        sheet.heading("Sites")
        text = f"{count(len(self.sites), 'site')} with up to {count(self.servers_each, 'server')}"
        if len(self.gaps):
            text += (
                f" each, at least {number(self.gaps.min(), 3)} km apart and "
                f"{number(self.gaps.mean(), 3)} km on average ({self.given.objective}, "
                f"{'proven best' if self.proven else 'by a heuristic'})"
            )
        sheet.text(f"{text}.")
        if outage := self.outage:
            sheet.text(
                f"An outage with a radius of {outage['radius_km']:g} km takes at most "
                f"{count(int(outage['servers']), 'server')}."
            )
        sheet.figure(self.figure, "The chosen sites.")
        # A long list of grid points says no more than the plot. It is in the JSON.
        if self.outline is None or len(self.sites) <= 20:
            rows = zip(self.names, self.sites, strict=True)
            sheet.table(["Site", "x km", "y km"], ([n, f"{x:g}", f"{y:g}"] for n, (x, y) in rows))
