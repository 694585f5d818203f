"""What a design costs to buy and run: the thesis's equations 6.10 to 6.13, with repairs by part."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from vsmgw.planning.uncertainty import Rates, Uncertain, combine
from vsmgw.reliability.data import Floats

Size = TypeVar("Size", float, Floats)
# The break-even size is looked for up to ten times the town's, but within these limits.
_MIN_SEARCHED = 100_000
_MAX_SEARCHED = 1_000_000


@dataclass(frozen=True)
class CostItem:
    """One kind of thing that a design buys, such as a gateway or a server."""

    name: str
    # Households that one of them serves.
    serves: float
    price: float = 0
    # For the whole design, such as developing its software.
    once: float = 0
    watts: float = 0
    # For each hour that one of them is under repair.
    repair_per_h: float = 0
    rates: Rates | None = None

    def number(self, households: Size) -> Size:
        """How many to buy. The factor keeps a rounding error from adding one."""
        needed = households / self.serves * (1 - 1e-12)
        # This rounds up both a float and an array, and keeps the type.
        number: Size = -(-needed // 1)
        return number

    @property
    def down(self) -> Uncertain:
        return self.rates.unavailability if self.rates else Uncertain(0)


@dataclass(frozen=True)
class Design:
    """One way to serve a town. Its methods take a number of households, or an array of them."""

    items: tuple[CostItem, ...]
    availability: float
    energy_per_kwh: float
    outage_per_household_h: float

    def terms(self, households: Size, hours: float) -> dict[str, Size]:
        bought = watts = repairs = households * 0
        for item in self.items:
            number = item.number(households)
            bought = bought + number * item.price + item.once
            watts = watts + number * item.watts
            repairs = repairs + number * item.down.value * item.repair_per_h
        return {
            "purchase": bought,
            "energy": hours * watts / 1000 * self.energy_per_kwh,
            "repairs": hours * repairs,
            "outages": hours * households * (1 - self.availability) * self.outage_per_household_h,
        }

    def cost(self, households: Size, hours: float) -> Size:
        return sum(self.terms(households, hours).values(), households * 0)

    def total(self, households: float, hours: float) -> Uncertain:
        """The cost, with the uncertainty of its repairs."""
        value = self.cost(households, hours)
        errors = []
        for item in self.items:
            down = item.down
            if down.draws is not None:
                if_always_down = hours * item.number(households) * item.repair_per_h
                errors.append(if_always_down * (down.draws - down.value))
        return Uncertain(value, value + np.sum(errors, axis=0) if errors else None)


def saving(old: Uncertain, new: Uncertain) -> Uncertain:
    return combine(lambda before, after: 1 - after / before, old, new)


def break_even_hours(old: Design, new: Design, households: float) -> float | None:
    """When the one that is dearer to buy has caught up. None if the two lines never cross."""
    ahead = old.cost(households, 0) - new.cost(households, 0)
    # Over a long span, so that rounding the purchase does not drown a small difference.
    gain = (old.cost(households, 1e6) - new.cost(households, 1e6) - ahead) / 1e6
    return -ahead / gain if ahead * gain < 0 else None


def searched_households(households: int) -> int:
    return max(households, min(max(10 * households, _MIN_SEARCHED), _MAX_SEARCHED))


def break_even_households(old: Design, new: Design, households: int, hours: float) -> int | None:
    """From this size on the new design is cheaper, as far as `searched_households`."""
    sizes: Floats = np.arange(1.0, searched_households(households) + 1)
    dearer = sizes[new.cost(sizes, hours) >= old.cost(sizes, hours)]
    last = int(dearer.max(initial=0))
    return last + 1 if last < len(sizes) else None
