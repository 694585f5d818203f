"""What the HAN's routes may use of their host."""

from typing import NamedTuple

from aiohttp import web

from vsmgw.gateway.lmn.listener import Lmn
from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.gateway.wan import Wan
from vsmgw.service import https
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.journal import Journal


class HanContext(NamedTuple):
    """The parts of a host that the routes read from."""

    view: SiteView
    journal: Journal
    wan: Wan
    lmn: Lmn
    meters: MeterStates

    def serves(self, gateway: str) -> bool:
        known = self.view.registry.gateways.get(gateway)
        return known is not None and known.host == self.view.service and not known.cert.revoked

    def require_served(self, gateway: str) -> str:
        if not self.serves(gateway):
            raise https.Refusal(403, "this host does not serve that gateway")
        return gateway

    def calling_device(self, request: web.Request) -> tuple[str, str]:
        """Its gateway and its id. Raises Refusal for any other caller."""
        device = https.caller(request, self.view, "device")
        gateway = self.view.registry.parties[device].scope[0]
        return self.require_served(gateway), device

    def is_connected(self, meter: str) -> bool:
        return self.lmn.is_connected(meter) or self.meters.is_connected_elsewhere(meter)
