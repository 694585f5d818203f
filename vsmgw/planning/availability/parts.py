"""From a component's keys to its figures."""

import math
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.lifetimes import Law
from vsmgw.planning.availability.model.simulation import Behaviour
from vsmgw.planning.availability.schema import Component, Spread, check_share
from vsmgw.planning.sources import Given, Sources, check_hours
from vsmgw.planning.uncertainty import Rates, Uncertain

_KEYS = {"exponential": (), "weibull": ("shape", "scale_h")}


class Part(NamedTuple):
    name: str
    down: Uncertain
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


def frequency(rates: Rates) -> Uncertain:
    """Failures in an hour of calendar time."""
    up, down = rates.mttf_h, rates.mttr_h
    exact = up.draws is None and down.draws is None
    return Uncertain(1 / (up.value + down.value), None if exact else 1 / (up.spread + down.spread))


def _check_spread(spread: Spread, key: str) -> None:
    allowed = _KEYS.get(spread.distribution, ("sd_h",))
    for field in ("shape", "scale_h", "sd_h"):
        if (value := getattr(spread, field)) is None:
            if field in allowed[:1]:
                raise InputError(f"a {spread.distribution} {key} needs {field}")
        elif field not in allowed:
            raise InputError(f"{key}: the {spread.distribution} distribution takes no {field}")
        elif field != "shape":
            check_hours(value, f"{key}.{field}")
        elif not 0.2 <= value <= 100:
            raise InputError(f"{key}.shape must be from 0.2 to 100, not {value:g}")


def _law(mean: float, spread: Spread | None, key: str) -> Law:
    if spread is None:
        return Law(mean)
    most = 1 if spread.distribution == "normal" else 30
    if spread.sd_h and spread.sd_h > most * mean:
        raise InputError(
            f"{key}.sd_h is too wide for a mean of {mean:g} h: at most {most * mean:g}"
        )
    return Law(mean, spread.distribution, spread.shape or (spread.sd_h or mean) / mean)


def _with_means(given: Component) -> Component:
    """Fills in the means that follow from a Weibull scale, or from an availability."""
    for key, mean, rate in (
        ("lifetime", "mttf_h", given.failures_per_h),
        ("repair", "mttr_h", given.repairs_per_h),
    ):
        if spread := getattr(given, key):
            _check_spread(spread, key)
            if spread.scale_h:
                if getattr(given, mean) is not None or rate is not None:
                    raise InputError(f"give {mean} or {key}.scale_h, not both")
                given = replace(given, **{mean: spread.scale_h * math.gamma(1 + 1 / spread.shape)})
    if given.availability is None:
        return given
    up = check_share(given.availability, "availability")
    said = [key for key in Given.__struct_fields__ if getattr(given, key) not in (None, ())]
    if not said:
        if given.lifetime or given.repair:
            raise InputError("a distribution needs a mean: give mttf_h or mttr_h too")
        return given
    if said not in (["mttf_h"], ["mttr_h"]):
        raise InputError(
            f"availability does not go with {' and '.join(said)}: give one or the other"
        )
    if not 0 < up < 1:
        raise InputError(f"with an availability of {up:g}, leave out {said[0]}")
    hours = check_hours(getattr(given, said[0]), said[0])
    if given.mttf_h is None:
        return replace(given, mttf_h=hours * up / (1 - up))
    return replace(given, mttr_h=hours * (1 - up) / up)


def read_part(name: str, given: Component, sources: Sources, services: dict[str, Rates]) -> Part:
    """`services` keeps those already solved. Errors begin with the part's name."""
    try:
        if not 0 <= given.cost <= 1e12:
            raise InputError(f"cost must be from 0 to 1e12, not {given.cost:g}")
        given = _with_means(given)
        if given.service is not None:
            if given.says_anything or given.availability is not None:
                raise InputError("a service brings its own figures: give no others beside it")
            if given.service not in services:
                from vsmgw.planning.service import as_part

                services[given.service] = as_part(sources.path(given.service), sources)
        elif not given.says_anything:
            if given.availability is None:
                raise InputError("give availability, mttf_h and mttr_h, a log, a fit or a service")
            # By way of its decimal digits, so that 0.999 is down 0.001 of the time.
            down = float(1 - Decimal(repr(given.availability)))
            return Part(name, Uncertain(down), given.cost, None, down)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(f"{name}: {error.filename}: {error.strerror}") from None
    rates = sources.rates(name, given) if given.service is None else services[given.service]
    life = _law(rates.mttf_h.value, given.lifetime, f"{name}: lifetime")
    repair = _law(rates.mttr_h.value, given.repair, f"{name}: repair")
    return Part(name, rates.unavailability, given.cost, rates, (life, repair))
