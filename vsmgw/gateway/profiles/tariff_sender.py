"""Keeps the concentrator's copy of the gateways' TAF2 profiles current."""

import asyncio

from vsmgw.backoff import Backoff
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.protocol import tariffs
from vsmgw.service.client import UplinkError
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView

# The concentrator may have been restored from a backup meanwhile.
_COMPARE_EVERY_S = 60
# While a whole town is being configured, this lets the changes gather.
_PAUSE_S = 0.1
_LONGEST_RETRY_S = 5.0
_GIVEN_BYTES = 1 << 20


class TariffSender:
    """Compares revisions with the concentrator, and sends what differs.

    `config_changed` is set whenever a gateway has a new config.
    """

    def __init__(
        self,
        view: SiteView,
        configs: GatewayConfigs,
        uplink: Uplink,
        config_changed: asyncio.Event,
        clock: Clock,
    ) -> None:
        self._view = view
        self._configs = configs
        self._uplink = uplink
        self._config_changed = config_changed
        self._clock = clock
        # The revision that the concentrator is known to have, by gateway.
        self._confirmed: dict[str, int] = {}

    async def run(self) -> None:
        backoff = Backoff(_PAUSE_S, _LONGEST_RETRY_S)
        while True:
            self._config_changed.clear()
            try:
                await self._send_unconfirmed()
            except UplinkError:
                # The forwarder meets the same trouble, and raises the alarm.
                await self._clock.sleep(backoff.next_delay_s())
                continue
            backoff.reset()
            await self._clock.sleep(_PAUSE_S)
            await self._clock.wait(self._config_changed, _COMPARE_EVERY_S)
            if not self._config_changed.is_set():
                self._confirmed.clear()

    async def _send_unconfirmed(self) -> None:
        own = self._view.registry.gateways_of(self._view.service)
        unconfirmed = [
            gateway
            for gateway in own
            if self._configs.of(gateway).revision != self._confirmed.get(gateway, 0)
        ]
        for start in range(0, len(unconfirmed), tariffs.MAX_GATEWAYS):
            some = unconfirmed[start : start + tariffs.MAX_GATEWAYS]
            revisions = {gateway: self._configs.of(gateway).revision for gateway in some}
            lacking = await self._uplink.tariffs(tariffs.Offer(revisions))
            await self._give(lacking.gateways)
            self._confirmed |= revisions

    async def _give(self, gateways: list[str]) -> None:
        given = []
        size_bytes = 0
        for gateway in gateways:
            given.append(tariffs.of_config(gateway, self._configs.of(gateway)))
            size_bytes += len(given[-1].data)
            if size_bytes >= _GIVEN_BYTES or gateway == gateways[-1]:
                await self._uplink.tariffs(tariffs.Offer(given=given))
                given = []
                size_bytes = 0
