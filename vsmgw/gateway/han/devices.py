"""A controllable device asks for its setting, and confirms it."""

import asyncio
from contextlib import suppress
from typing import Annotated

import msgspec
from aiohttp import web

from vsmgw.gateway.han import summaries
from vsmgw.gateway.han.access import HanContext
from vsmgw.service import https

MAX_WAIT_S = 60


class _Confirmation(msgspec.Struct, forbid_unknown_fields=True):
    id: str
    applied: bool
    detail: Annotated[str, msgspec.Meta(max_length=200)] = ""


class Devices:
    def __init__(self, backstage: HanContext) -> None:
        self._backstage, self._switchboard = backstage, backstage.wan.switchboard

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/device", self._setting), web.post("/api/device", self._confirm)]

    def _caller(self, request: web.Request) -> tuple[str, str]:
        view = self._backstage.view
        device = https.caller(request, view, "device")
        return self._backstage.own(view.registry.parties[device].scope[0]), device

    async def _setting(self, request: web.Request) -> web.Response:
        gateway, device = self._caller(request)
        https.only(request, "known", "wait_s")
        wait_s = min(https.number(request, "wait_s"), MAX_WAIT_S)
        with suppress(TimeoutError):
            deadline = asyncio.get_running_loop().time() + wait_s
            while True:
                # Taken first, so that no change slips through in between.
                changed = self._switchboard.changed(device)
                found = await summaries.setting(self._backstage, gateway, device)
                if (found["id"] if found else "") != request.query.get("known", ""):
                    break
                async with asyncio.timeout_at(deadline):
                    await changed.wait()
        if wait_s:
            found = await summaries.setting(self._backstage, *self._caller(request))
        return https.json_response({"command": found})

    async def _confirm(self, request: web.Request) -> web.Response:
        gateway, device = self._caller(request)
        said = await https.json_body(request, _Confirmation)
        if not await self._switchboard.confirm(gateway, device, said.id, said.applied, said.detail):
            raise https.Refusal(409, "that command is not on offer to this device")
        return https.json_response({})
