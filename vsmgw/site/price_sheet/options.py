"""What a user says about a file of prices."""

from datetime import tzinfo
from typing import NamedTuple


class Options(NamedTuple):
    """Each that is None is left to the file."""

    # For times of which neither the file nor `zone` says where they are local.
    site_zone: tzinfo
    zone: tzinfo | None = None
    column: str | None = None
    sheet: str | None = None
    unit: str | None = None
    currency: str | None = None
    decimal_mark: str | None = None
    is_day_first: bool | None = None
    row_length_us: int | None = None
