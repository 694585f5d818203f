"""Configuration, connections and the system log. Nothing here reads a measured value."""

from aiohttp import web

from vsmgw.gateway.han import summaries
from vsmgw.gateway.han.context import HanContext
from vsmgw.metering.logbook import KEPT_LINES
from vsmgw.service import https


class Technician:
    """The routes of a service technician, for the gateways in their scope."""

    def __init__(self, context: HanContext) -> None:
        self._context = context
        self._view = context.view

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/gateways", self._gateways),
            web.get("/api/gateways/{gateway}", self._gateway),
            web.get("/api/gateways/{gateway}/log", self._log),
        ]

    def _scope(self, request: web.Request, *parameters: str) -> list[str]:
        """The gateways that the technician was given. Empty means all."""
        name = https.caller(request, self._view, "technician")
        https.only(request, *parameters)
        return self._view.registry.parties[name].scope

    def _named_gateway(self, request: web.Request, *parameters: str) -> str:
        scope = self._scope(request, *parameters)
        gateway = request.match_info["gateway"]
        if scope and gateway not in scope:
            raise https.Refusal(403, "this technician was not given that gateway")
        return self._context.require_served(gateway)

    async def _gateways(self, request: web.Request) -> web.Response:
        names = self._scope(request) or self._view.registry.real_gateways()
        return https.json_response({"gateways": list(filter(self._context.serves, names))})

    async def _gateway(self, request: web.Request) -> web.Response:
        name = self._named_gateway(request)
        wan = self._context.wan
        more = {
            "host": self._view.service,
            "configuration": wan.configs.of(name).text,
            "wan_problems": wan.alarms(),
        }
        return https.json_response(await summaries.gateway(self._context, name) | more)

    async def _log(self, request: web.Request) -> web.Response:
        gateway = self._named_gateway(request, "after")
        after = https.number(request, "after")
        lines = await self._context.journal.records.log(gateway, "system", after, KEPT_LINES)
        return https.json_response({"lines": lines})
