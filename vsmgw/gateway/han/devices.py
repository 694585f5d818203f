"""A controllable device asks for its setting, and confirms it."""

import asyncio
from contextlib import suppress
from typing import Annotated

import msgspec
from aiohttp import web

from vsmgw.gateway.han import summaries
from vsmgw.gateway.han.context import HanContext
from vsmgw.service import https

MAX_WAIT_S = 60


class _Confirmation(msgspec.Struct, forbid_unknown_fields=True):
    id: str
    applied: bool
    detail: Annotated[str, msgspec.Meta(max_length=200)] = ""


class Devices:
    """The routes of controllable devices (CLS)."""

    def __init__(self, context: HanContext) -> None:
        self._context = context
        self._devices = context.wan.devices

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/device", self._setting), web.post("/api/device", self._confirm)]

    async def _setting(self, request: web.Request) -> web.Response:
        """A long poll: it waits up to `wait_s` for another command than the `known` one."""
        gateway, device = self._context.calling_device(request)
        https.only(request, "known", "wait_s")
        wait_s = min(https.number(request, "wait_s"), MAX_WAIT_S)
        known_id = request.query.get("known", "")
        deadline = asyncio.get_running_loop().time() + wait_s
        with suppress(TimeoutError):
            while True:
                # The event is taken first, so that no change slips through in between.
                changed = self._devices.changed(device)
                setting = await summaries.setting(self._context, gateway, device)
                current_id = setting["id"] if setting else ""
                if current_id != known_id:
                    break
                async with asyncio.timeout_at(deadline):
                    await changed.wait()
        if wait_s:
            # The device may have been revoked meanwhile, or the command may have run out.
            gateway, device = self._context.calling_device(request)
            setting = await summaries.setting(self._context, gateway, device)
        return https.json_response({"command": setting})

    async def _confirm(self, request: web.Request) -> web.Response:
        gateway, device = self._context.calling_device(request)
        answer = await https.json_body(request, _Confirmation)
        if not await self._devices.confirm(
            gateway, device, answer.id, answer.applied, answer.detail
        ):
            raise https.Refusal(409, "that command is not on offer to this device")
        return https.json_response({})
