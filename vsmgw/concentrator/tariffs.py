"""Takes the gateways' TAF2 profiles from their hosts."""

from aiohttp import web

from vsmgw.concentrator.admission import Admission, post
from vsmgw.protocol import tariffs
from vsmgw.service import https
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.tariff_store import TariffStore


class Tariffs:
    """The route on which a host learns which of its gateways' tariffs to give, and gives them."""

    def __init__(self, view: SiteView, store: TariffStore, admission: Admission) -> None:
        self._view = view
        self._store = store
        self._admission = admission

    def routes(self) -> list[web.RouteDef]:
        return [post(tariffs.PATH, self._take)]

    def _is_of(self, host: str, gateway: str) -> bool:
        known = self._view.registry.gateways.get(gateway)
        return known is not None and known.host == host

    async def _take(self, request: web.Request) -> web.Response:
        host = https.caller(request, self._view, "host")
        async with self._admission.body(request, host) as data:
            offer = https.from_msgpack(data, tariffs.Offer)
            named = [*offer.revisions, *(each.gateway for each in offer.given)]
            if not all(self._is_of(host, gateway) for gateway in named):
                raise https.Refusal(403, "a tariff is not of one of this host's gateways")
            if offer.given:
                await self._store.put(offer.given)
            stored = await self._store.revisions(list(offer.revisions))
        lacking = [name for name, number in offer.revisions.items() if stored.get(name) != number]
        return https.msgpack_response(tariffs.Lacking(lacking))
