"""A meter's device is swapped for another, and its history goes on under the same id."""

import msgspec

from vsmgw.metering.reading import Value


class Swap(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """What the fitter noted. Its fields' names are stored keys."""

    at_us: int
    # By OBIS code, in units without a prefix: the old device's last values, the new one's first.
    closing: dict[str, Value]
    opening: dict[str, Value]
    old_serial: str | None = None
    new_serial: str | None = None
