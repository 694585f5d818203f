"""What a design costs to buy and run: the thesis's equations 6.10 to 6.13, with repairs by part."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from vsmgw.planning.uncertainty import Rates, Uncertain
from vsmgw.reliability.data import Floats

Size = TypeVar("Size", float, Floats)
_SEARCHED = (100_000, 1_000_000)


@dataclass(frozen=True)
class Part:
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
        number: Size = -(-(households / self.serves) * (1 - 1e-12) // 1)
        return number

    @property
    def down(self) -> Uncertain:
        return self.rates.unavailability if self.rates else Uncertain(0)


@dataclass(frozen=True)
class Design:
    parts: tuple[Part, ...]
    availability: float
    energy_per_kwh: float
    outage_per_household_h: float

    def terms(self, households: Size, hours: float) -> dict[str, Size]:
        bought = watts = repairs = households * 0
        for part in self.parts:
            number = part.number(households)
            bought = bought + number * part.price + part.once
            watts = watts + number * part.watts
            repairs = repairs + number * part.down.value * part.repair_per_h
        return {
            "purchase": bought,
            "energy": hours * watts / 1000 * self.energy_per_kwh,
            "repairs": hours * repairs,
            "outages": hours * households * (1 - self.availability) * self.outage_per_household_h,
        }

    def cost(self, households: Size, hours: float) -> Size:
        return sum(self.terms(households, hours).values(), households * 0)

    def total(self, households: float, hours: float) -> Uncertain:
        value = self.cost(households, hours)
        errors = [
            hours * part.number(households) * part.repair_per_h * (down.draws - down.value)
            for part in self.parts
            if (down := part.down).draws is not None
        ]
        return Uncertain(value, value + np.sum(errors, axis=0) if errors else None)


def saving(old: Uncertain, new: Uncertain) -> Uncertain:
    exact = old.draws is None and new.draws is None
    return Uncertain(1 - new.value / old.value, None if exact else 1 - new.spread / old.spread)


def break_even_hours(old: Design, new: Design, households: float) -> float | None:
    """When the one that is dearer to buy has caught up. None if the two lines never cross."""
    ahead = old.cost(households, 0) - new.cost(households, 0)
    # Over a long span, so that rounding the purchase does not drown a small difference.
    gain = (old.cost(households, 1e6) - new.cost(households, 1e6) - ahead) / 1e6
    return -ahead / gain if ahead * gain < 0 else None


def searched_households(households: int) -> int:
    return max(households, min(max(10 * households, _SEARCHED[0]), _SEARCHED[1]))


def break_even_households(old: Design, new: Design, households: int, hours: float) -> int | None:
    """From this size on the new design is cheaper, as far as `searched_households`."""
    sizes: Floats = np.arange(1.0, searched_households(households) + 1)
    dearer = sizes[new.cost(sizes, hours) >= old.cost(sizes, hours)]
    last = int(dearer.max(initial=0))
    return last + 1 if last < len(sizes) else None
