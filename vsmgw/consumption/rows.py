"""A report's row. The names of its columns are public."""

from decimal import Decimal
from typing import NamedTuple

from vsmgw.consumption.curve import Quality
from vsmgw.metering.media import Medium

COLUMNS = (
    "gateway",
    "meter",
    "obis",
    "from",
    "to",
    "value",
    "unit",
    "quality",
    "local_from",
    "local_to",
    "medium",
    "label",
    "tenant",
    "register",
    "price",
    "price_per",
    "cost",
    "standing_charge",
    "currency",
    "note",
)


class Charge(NamedTuple):
    """What a row's use costs. `price` is for each `per`, and is None unless one held throughout."""

    price: Decimal | None = None
    per: str | None = None
    cost: Decimal | None = None
    standing_charge: Decimal | None = None
    currency: str | None = None


class Row(NamedTuple):
    """One counter of one meter in one period."""

    gateway: str
    meter: str
    obis: str
    from_us: int
    to_us: int
    value: Decimal | None
    unit: str | None
    quality: Quality
    medium: Medium | None
    label: str | None
    tenant: int
    register: str | None
    charge: Charge
    note: str | None
