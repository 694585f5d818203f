"""The HAN listener: a household reads its own readings."""

from aiohttp import web

from vsmgw.service import https
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.journal import Journal


def routes(view: SiteView, journal: Journal) -> list[web.RouteDef]:
    async def readings(request: web.Request) -> web.Response:
        gateway = https.caller(request, view, "consumer")
        if view.registry.gateways[gateway].host != view.service:
            raise https.Refusal(403, "another host serves this gateway")
        asked = https.paging(request)
        after = (asked.from_us, "")
        if asked.after is not None:
            after = max(after, (asked.after[1], asked.after[0]))
        entries = await journal.history(gateway, after, asked.to_us, asked.limit + 1)
        return https.page_response(request, entries, asked.limit)

    return [web.get("/api/readings", readings)]
