"""A second copy of the registry's tenant changes, swaps, erasures and descriptions of meters.

Release 0.1.0 drops them when it saves the registry, and leaves this file alone. Without them, a
new tenant would see the old one's data, bills would be revised, erased readings would be let in
again, and serial numbers would go unchecked. So a registry that has lost them gets them back from
here whenever it is loaded. Any other registry has no need of this file.
"""

import msgspec

from vsmgw.errors import InputError
from vsmgw.metering.erasure import Erasure
from vsmgw.metering.media import Medium
from vsmgw.metering.swaps import Swap
from vsmgw.versioned import decode_versioned

NAME = "history.json"
VERSION = 1


class TenantChange(msgspec.Struct, frozen=True, gc=False):
    """When a tenant moved in, and when the operator entered that."""

    at_us: int
    entered_us: int


class Description(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """What the operator has said of a meter."""

    medium: Medium | None
    serial: str | None
    label: str | None


class SiteHistory(msgspec.Struct):
    """What has happened to a site's gateways and meters. Its fields' names are stored keys."""

    version: int = VERSION
    tenant_changes: dict[str, list[TenantChange]] = {}
    swaps: dict[str, list[Swap]] = {}
    descriptions: dict[str, Description] = {}
    erasures: list[Erasure] = []

    @property
    def is_empty(self) -> bool:
        return not (self.tenant_changes or self.swaps or self.descriptions or self.erasures)


def parse_history(data: bytes) -> SiteHistory:
    try:
        return decode_versioned(data, SiteHistory, NAME, VERSION)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"the site's {NAME} is damaged: {error}; take it from a backup") from None
