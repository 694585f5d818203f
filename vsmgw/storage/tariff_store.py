"""The concentrator's copy of each gateway's TAF2 profiles, by which it prices consumption.

The hosts keep it current (gateway/profiles/tariff_sender.py), so a restored store fills up again.
"""

from collections.abc import Sequence
from typing import Protocol

from vsmgw.protocol.tariffs import GatewayTariffs

# In the order of the fields of `GatewayTariffs`.
TARIFF_COLUMNS = "gateway, revision, data"


class TariffStore(Protocol):
    """Has at most one row for each gateway. `vsmgw.protocol.tariffs.profiles_in` reads it."""

    async def put(self, tariffs: Sequence[GatewayTariffs]) -> None: ...

    async def revisions(self, gateways: Sequence[str]) -> dict[str, int]:
        """Of those that it has."""

    async def of(self, gateways: Sequence[str]) -> list[GatewayTariffs]:
        """Of those that it has."""
