"""What the caller says about a table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from vsmgw.errors import InputError

Bound = float | str | datetime

# Each unit is a row of the breakdown by host.
_MAX_FLEET_SIZE = 100_000


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `load` that bear on a table."""

    unit: str | None = None
    start: Bound | None = None
    end: Bound | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    where: tuple[str, ...] = ()
    versions: tuple[str, ...] = ()
    fleet_size: int | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"the decimal mark must be point or comma, not {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"the date order must be dmy or mdy, not {self.date_order!r}")
        if self.fleet_size is not None and self.fleet_size not in range(1, _MAX_FLEET_SIZE + 1):
            raise InputError(f"--fleet-size must be a whole number from 1 to {_MAX_FLEET_SIZE:,}")
