"""Configuration, connections and the system log. Nothing here reads a measured value."""

from aiohttp import web

from vsmgw.gateway.han import summaries
from vsmgw.gateway.han.access import HanContext
from vsmgw.service import https


class Technician:
    def __init__(self, backstage: HanContext) -> None:
        self._backstage, self._view = backstage, backstage.view

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/gateways", self._gateways),
            web.get("/api/gateways/{gateway}", self._gateway),
            web.get("/api/gateways/{gateway}/log", self._log),
        ]

    def _scope(self, request: web.Request, *parameters: str) -> list[str]:
        name = https.caller(request, self._view, "technician")
        https.only(request, *parameters)
        return self._view.registry.parties[name].scope

    def _named(self, request: web.Request, *parameters: str) -> str:
        scope, gateway = self._scope(request, *parameters), request.match_info["gateway"]
        if scope and gateway not in scope:
            raise https.Refusal(403, "this technician was not given that gateway")
        return self._backstage.own(gateway)

    async def _gateways(self, request: web.Request) -> web.Response:
        names = self._scope(request) or self._view.registry.gateways
        return https.json_response({"gateways": list(filter(self._backstage.serves, names))})

    async def _gateway(self, request: web.Request) -> web.Response:
        name, wan = self._named(request), self._backstage.wan
        more = {
            "host": self._view.service,
            "configuration": wan.setups.of(name).text,
            "wan_problems": wan.alarms(),
        }
        return https.json_response(await summaries.gateway(self._backstage, name) | more)

    async def _log(self, request: web.Request) -> web.Response:
        return await summaries.log(
            self._backstage, request, self._named(request, "after"), "system"
        )
