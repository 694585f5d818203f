"""What a TAF2 profile says besides its week: holidays, and its registers' names and prices.

The names of all fields here are stored keys.
"""

from decimal import Decimal
from typing import Literal

import msgspec

# What a price is for. A "unit" is a heat cost allocator's.
PriceUnit = Literal["kWh", "MWh", "GJ", "m3", "unit"]
ChargePeriod = Literal["day", "month", "year"]


class DynamicPrice(msgspec.Struct, frozen=True, gc=False):
    """(The price in a site's series + `surcharge`) × `factor`."""

    series: str
    surcharge: Decimal
    factor: Decimal


class Register(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """What a register is called, and what its energy costs."""

    name: str | None = None
    price: Decimal | DynamicPrice | None = None


class StandingCharge(msgspec.Struct, frozen=True, gc=False):
    """What each meter costs in a calendar period, whatever it counts."""

    amount: Decimal
    per: ChargePeriod


class Holidays(msgspec.Struct, frozen=True, gc=False):
    """Days that do not follow the week."""

    # Like "2027-01-01 2027-03-26". A host keeps one of these for each of its gateways.
    dates: str
    # The register of each quarter-hour of a holiday, and of a week without any.
    day: bytes
    week: bytes


class Terms(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """Names and prices. With a currency, every register has a price."""

    registers: dict[int, Register]
    currency: str | None = None
    per: PriceUnit = "kWh"
    # For gas that is counted in m³ and priced by its energy.
    kwh_per_m3: Decimal | None = None
    standing_charge: StandingCharge | None = None

    @property
    def series_names(self) -> set[str]:
        prices = (register.price for register in self.registers.values())
        return {price.series for price in prices if isinstance(price, DynamicPrice)}
