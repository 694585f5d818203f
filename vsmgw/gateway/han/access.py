"""Which household is asking: by its certificate, or by a browser's login."""

import secrets
from contextlib import suppress
from typing import Annotated, NamedTuple

import msgspec
from aiohttp import web

from vsmgw.gateway.han.logins import LOGIN_S, Logins, proof_of
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.lmn.listener import Lmn
from vsmgw.gateway.wan import Wan
from vsmgw.metering.logbook import Note
from vsmgw.pki import passwords
from vsmgw.service import https, logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.token_bucket import Attempts
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Change

# The prefix makes browsers keep it to this host and to TLS.
COOKIE = "__Host-vsmgw"


class HanContext(NamedTuple):
    view: SiteView
    journal: Journal
    wan: Wan
    lmn: Lmn
    intake: Intake

    def serves(self, gateway: str) -> bool:
        known = self.view.registry.gateways.get(gateway)
        return known is not None and known.host == self.view.service and not known.cert.revoked

    def is_connected(self, meter: str) -> bool:
        there = self.intake.elsewhere.get(meter)
        return self.lmn.is_connected(meter) or (there is not None and there.connected)

    def own(self, gateway: str) -> str:
        if not self.serves(gateway):
            raise https.Refusal(403, "this host does not serve that gateway")
        return gateway


class _Login(msgspec.Struct):
    gateway: Annotated[str, msgspec.Meta(max_length=200)]
    password: Annotated[str, msgspec.Meta(max_length=200)]


class Access:
    def __init__(self, backstage: HanContext) -> None:
        self._backstage, self._view, self._attempts = backstage, backstage.view, Attempts()
        journal = backstage.journal
        self._logins = Logins(journal.records if journal.peers else None)

    def _session(self, request: web.Request) -> tuple[str, bytes] | None:
        gateway, _, token = request.cookies.get(COOKIE, "").partition(":")
        known = self._view.refresh().gateways.get(gateway)
        return (gateway, proof_of(token, known.password)) if known and known.password else None

    async def household(self, request: web.Request) -> str:
        if request.get_extra_info("peercert"):
            return self._backstage.own(https.caller(request, self._view, "consumer"))
        if not (session := self._session(request)) or not await self._logins.holds(*session):
            raise https.Refusal(401, "log in, or show the consumer's certificate")
        return self._backstage.own(session[0])

    async def log_in(self, request: web.Request) -> web.Response:
        login = await https.json_body(request, _Login)
        # Phones capitalise, and add a space after a word.
        gateways, typed = self._view.refresh().gateways, login.gateway.strip()
        name = typed if typed in gateways else typed.lower()
        name = name if self._backstage.serves(name) else ""
        digest = passwords.digest(login.password.strip().lower().encode())
        right = bool(name) and passwords.matches(gateways[name].password, digest)
        if cause := self._attempts.objection(request.remote or "", name, right=right):
            logs.warning("request refused", cause=cause, role="consumer", id=name)
            if cause == "locked_out":
                raise https.Refusal(429, "too many wrong passwords: wait a minute")
            raise https.Refusal(401, "the gateway or the password is wrong")
        token = secrets.token_urlsafe(32)
        await self._logins.add(name, proof_of(token, digest))
        with suppress(UnavailableError):
            note = Note(name, "consumer", "logged in", f"from {request.remote}")
            await self._backstage.journal.records.apply(Change(notes=[note]))
        response = https.json_response({"gateway": name})
        response.set_cookie(
            COOKIE,
            f"{name}:{token}",
            max_age=LOGIN_S,
            secure=True,
            httponly=True,
            samesite="Strict",
        )
        return response

    async def log_out(self, request: web.Request) -> web.Response:
        if session := self._session(request):
            await self._logins.remove(*session)
        response = https.json_response({})
        response.del_cookie(COOKIE, secure=True)
        return response
