"""The administrator's service. It holds signed commands until their gateway calls, and no key."""

from typing import Annotated, Any

import msgspec
from aiohttp import web

from vsmgw.concentrator.admission import Admission, post
from vsmgw.metering.times import format_time, now_us
from vsmgw.protocol import commands, wire
from vsmgw.protocol.commands import Signed
from vsmgw.service import https
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import authorization
from vsmgw.storage.command_store import EXPIRY_GRACE_US, CommandStore, ConflictError, Filed

MAX_AT_ONCE = 100
_HANDED_AT_ONCE = 50
_PAGE = 1000


class _Filing(msgspec.Struct, forbid_unknown_fields=True):
    commands: Annotated[list[Signed], msgspec.Meta(max_length=MAX_AT_ONCE)]


def _shown(filed: Filed) -> dict[str, Any]:
    # Its host may be away, and has then not said so yet. A device may have confirmed an offer.
    grace_us = EXPIRY_GRACE_US if filed.state == "waiting" else 0
    has_expired = filed.state in commands.OPEN and filed.expires_us + grace_us < now_us()
    return {
        "number": filed.number,
        "id": filed.id,
        "gateway": filed.gateway,
        "issuer": filed.issuer,
        "kind": filed.kind,
        "state": "expired" if has_expired else filed.state,
        "detail": filed.detail,
        "updated": format_time(filed.updated_us),
        "expires": format_time(filed.expires_us),
    }


class Administration:
    """The routes on which parties file commands, and hosts fetch them and report."""

    def __init__(self, view: SiteView, store: CommandStore, admission: Admission) -> None:
        self._view = view
        self._store = store
        self._admission = admission

    def routes(self) -> list[web.RouteDef]:
        return [
            post("/api/commands", self._file),
            web.get("/api/commands", self._list),
            web.get("/api/commands/{id}", self._one),
            web.get("/api/revisions", self._revisions),
            post(wire.CALL_PATH, self._call),
        ]

    def _visible_issuer(self, request: web.Request) -> str | None:
        """An administrator sees every command, and a controller its own."""
        name = https.caller(request, self._view, "admin", "controller")
        return None if self._view.registry.parties[name].role == "admin" else name

    def _queued(self, caller: str, signed: Signed) -> Filed:
        """Raises Refusal, so that the caller hears of a bad command before any gateway does."""
        filed_us = now_us()
        try:
            command = authorization.accept(self._view.registry, signed, filed_us)
            if command.issuer != caller:
                raise commands.RefusedError("another party signed it")
        except commands.RefusedError as error:
            raise https.Refusal(403, f"a command is refused: {error}") from None
        action = command.action
        return Filed(
            number=None,
            id=command.id,
            gateway=command.gateway,
            issuer=caller,
            kind=str(action.__struct_config__.tag),
            revision=action.revision if isinstance(action, commands.Configure) else None,
            expires_us=command.expires_us,
            text=signed.command,
            signature=signed.signature,
            state="queued",
            detail="",
            updated_us=filed_us,
            data=None,
        )

    async def _file(self, request: web.Request) -> web.Response:
        caller = https.caller(request, self._view, "admin", "controller")
        async with self._admission.body(request, caller) as data:
            filing = https.from_json(request, data, _Filing)
            queued = [self._queued(caller, signed) for signed in filing.commands]
            try:
                filed = await self._store.file_commands(queued)
            except ConflictError as error:
                raise https.Refusal(409, str(error)) from None
        return https.json_response({"commands": list(map(_shown, filed))})

    async def _list(self, request: web.Request) -> web.Response:
        issuer = self._visible_issuer(request)
        https.only(request, "after", "gateway")
        after = https.number(request, "after")
        page = await self._store.commands(after, _PAGE, issuer, request.query.get("gateway"))
        next_url = None
        if len(page) == _PAGE:
            next_url = str(request.rel_url.update_query(after=page[-1].number or 0))
        return https.json_response({"commands": list(map(_shown, page)), "next": next_url})

    async def _one(self, request: web.Request) -> web.Response:
        issuer = self._visible_issuer(request)
        found = await self._store.command(request.match_info["id"])
        if found is None or issuer not in (None, found.issuer):
            raise https.Refusal(404, "there is no such command")
        return https.json_response({**_shown(found), "data": msgspec.Raw(found.data or b"null")})

    async def _revisions(self, request: web.Request) -> web.Response:
        https.caller(request, self._view, "admin")
        return https.json_response({"revisions": await self._store.revisions()})

    async def _call(self, request: web.Request) -> web.Response:
        host = https.caller(request, self._view, "host")
        gateways = self._view.registry.gateways
        async with self._admission.body(request, host) as data:
            call = https.from_msgpack(data, commands.Call)
            found = await self._store.exchange(
                lambda gateway: gateway in gateways and gateways[gateway].host == host,
                [msgspec.structs.astuple(report) for report in call.reports],
                call.after,
                _HANDED_AT_ONCE,
            )
        handed = [(each.number or 0, each.id, Signed(each.text, each.signature)) for each in found]
        return https.msgpack_response(commands.Answer(handed))
