"""From a component's keys to its figures."""

import math
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.lifetimes import Distribution
from vsmgw.planning.availability.model.simulation import Behaviour
from vsmgw.planning.availability.schema.tables import ComponentTable, DistributionTable, check_share
from vsmgw.planning.files import check_hours, errors_about_part
from vsmgw.planning.service.solve import as_part
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import Rates, Uncertain

# The keys that each distribution takes. It cannot do without the first.
_DISTRIBUTION_KEYS = {
    "exponential": (),
    "weibull": ("shape", "scale_h"),
    "normal": ("sd_h",),
    "lognormal": ("sd_h",),
}


class DiagramPart(NamedTuple):
    """One part of a diagram. If the file gives only its availability, it has no `rates`."""

    name: str
    # Its unavailability.
    down: Uncertain
    # Of a duplicate.
    cost: float
    rates: Rates | None
    behaviour: Behaviour

    @property
    def availability(self) -> Uncertain:
        draws = self.down.draws
        return Uncertain(1 - self.down.value, None if draws is None else 1 - draws)

    @property
    def origin(self) -> str:
        return self.rates.origin if self.rates else "typed"


class PartReader:
    """Reads the parts of one diagram. A service that several of them name is solved once."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._services: dict[str, Rates] = {}

    def read(self, name: str, table: ComponentTable) -> DiagramPart:
        """Errors begin with the part's name."""
        with errors_about_part(name):
            if not 0 <= table.cost <= 1e12:
                raise InputError(f"cost must be from 0 to 1e12, not {table.cost:g}")
            table = _with_mean_from_availability(_with_means_from_scales(table))
            if table.service is None and not table.rate_keys:
                return _untimed_part(name, table)
            service_rates = self._service_rates(table)
        rates = service_rates or self._sources.rates(name, table)
        life = _distribution(rates.mttf_h.value, table.lifetime, f"{name}: lifetime")
        repair = _distribution(rates.mttr_h.value, table.repair, f"{name}: repair")
        return DiagramPart(name, rates.unavailability, table.cost, rates, (life, repair))

    def _service_rates(self, table: ComponentTable) -> Rates | None:
        if table.service is None:
            return None
        if table.rate_keys or table.availability is not None:
            raise InputError("a service brings its own figures: give no others beside it")
        if table.service not in self._services:
            path = self._sources.path(table.service)
            self._services[table.service] = as_part(path, self._sources)
        return self._services[table.service]


def _untimed_part(name: str, table: ComponentTable) -> DiagramPart:
    if table.availability is None:
        raise InputError("give availability, mttf_h and mttr_h, a log, a fit or a service")
    # By way of its decimal digits, so that 0.999 is down 0.001 of the time.
    down = float(1 - Decimal(repr(table.availability)))
    return DiagramPart(name, Uncertain(down), table.cost, rates=None, behaviour=down)


def _check_distribution(table: DistributionTable, key: str) -> None:
    allowed = _DISTRIBUTION_KEYS[table.distribution]
    values = {"shape": table.shape, "scale_h": table.scale_h, "sd_h": table.sd_h}
    for field, value in values.items():
        if value is None:
            if allowed and field == allowed[0]:
                raise InputError(f"a {table.distribution} {key} needs {field}")
        elif field not in allowed:
            raise InputError(f"{key}: the {table.distribution} distribution takes no {field}")
        elif field != "shape":
            check_hours(value, f"{key}.{field}")
        elif not 0.2 <= value <= 100:
            raise InputError(f"{key}.shape must be from 0.2 to 100, not {value:g}")


def _distribution(mean_h: float, table: DistributionTable | None, key: str) -> Distribution:
    if table is None:
        return Distribution(mean_h)
    widest_h = mean_h if table.distribution == "normal" else 30 * mean_h
    if table.sd_h and table.sd_h > widest_h:
        raise InputError(f"{key}.sd_h is too wide for a mean of {mean_h:g} h: at most {widest_h:g}")
    shape = table.shape or (table.sd_h or mean_h) / mean_h
    return Distribution(mean_h, table.distribution, shape)


def _with_means_from_scales(table: ComponentTable) -> ComponentTable:
    """Checks both distributions, and fills in each mean that follows from a Weibull scale."""
    for key, distribution, mean_key, rate_key in (
        ("lifetime", table.lifetime, "mttf_h", "failures_per_h"),
        ("repair", table.repair, "mttr_h", "repairs_per_h"),
    ):
        if distribution is None:
            continue
        _check_distribution(distribution, key)
        if distribution.scale_h and distribution.shape:
            if mean_key in table.rate_keys or rate_key in table.rate_keys:
                raise InputError(f"give {mean_key} or {key}.scale_h, not both")
            mean_h = distribution.scale_h * math.gamma(1 + 1 / distribution.shape)
            table = replace(table, **{mean_key: mean_h})
    return table


def _with_mean_from_availability(table: ComponentTable) -> ComponentTable:
    """An availability and one of MTTF and MTTR give the other."""
    if table.availability is None:
        return table
    up = check_share(table.availability, "availability")
    keys = table.rate_keys
    if not keys:
        if table.lifetime or table.repair:
            raise InputError("a distribution needs a mean: give mttf_h or mttr_h too")
        return table
    if keys not in (["mttf_h"], ["mttr_h"]):
        others = " and ".join(keys)
        raise InputError(f"availability does not go with {others}: give one or the other")
    if not 0 < up < 1:
        raise InputError(f"with an availability of {up:g}, leave out {keys[0]}")
    if table.mttf_h is not None:
        return replace(table, mttr_h=check_hours(table.mttf_h, "mttf_h") * (1 - up) / up)
    assert table.mttr_h is not None
    return replace(table, mttf_h=check_hours(table.mttr_h, "mttr_h") * up / (1 - up))
