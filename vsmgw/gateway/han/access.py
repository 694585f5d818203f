"""Which household is asking: by its certificate, or by a browser's login."""

import secrets
from contextlib import suppress
from typing import Annotated, NamedTuple

import msgspec
from aiohttp import web

from vsmgw.gateway.han.context import HanContext
from vsmgw.gateway.han.logins import LOGIN_S, Logins, proof_of
from vsmgw.metering.logbook import Note
from vsmgw.pki import passwords
from vsmgw.service import https, logs
from vsmgw.service.token_bucket import Attempts
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change

# The prefix makes browsers keep it to this host and to TLS.
COOKIE = "__Host-vsmgw"


class _Session(NamedTuple):
    gateway: str
    proof: bytes


class _Login(msgspec.Struct):
    gateway: Annotated[str, msgspec.Meta(max_length=200)]
    password: Annotated[str, msgspec.Meta(max_length=200)]


class Access:
    """Tells which gateway a request is about, and logs browsers in and out."""

    def __init__(self, context: HanContext, logins: Logins) -> None:
        self._context = context
        self._view = context.view
        self._logins = logins
        self._attempts = Attempts()

    def _session(self, request: web.Request) -> _Session | None:
        name, _, token = request.cookies.get(COOKIE, "").partition(":")
        gateway = self._view.refresh().gateways.get(name)
        if gateway is None or not gateway.password:
            return None
        return _Session(name, proof_of(token, gateway.password))

    async def household(self, request: web.Request) -> str:
        """The caller's gateway. Raises Refusal."""
        if request.get_extra_info("peercert"):
            return self._context.require_served(https.caller(request, self._view, "consumer"))
        session = self._session(request)
        if session is None or not await self._logins.holds(session.gateway, session.proof):
            raise https.Refusal(401, "log in, or show the consumer's certificate")
        return self._context.require_served(session.gateway)

    async def log_in(self, request: web.Request) -> web.Response:
        login = await https.json_body(request, _Login)
        gateways = self._view.refresh().gateways
        # Phones capitalise, and add a space after a word.
        typed = login.gateway.strip()
        name = typed if typed in gateways else typed.lower()
        digest = passwords.digest(login.password.strip().lower().encode())
        if self._context.serves(name):
            is_right = passwords.matches(gateways[name].password, digest)
        else:
            # All unknown names count as one, and none reaches the log.
            name = ""
            is_right = False
        if cause := self._attempts.objection(request.remote or "", name, right=is_right):
            logs.warning("request refused", cause=cause, role="consumer", id=name)
            if cause == "locked_out":
                raise https.Refusal(429, "too many wrong passwords: wait a minute")
            raise https.Refusal(401, "the gateway or the password is wrong")
        token = secrets.token_urlsafe(32)
        await self._logins.add(name, proof_of(token, digest))
        with suppress(UnavailableError):
            note = Note(name, "consumer", "logged in", f"from {request.remote}")
            await self._context.journal.records.apply(Change(notes=[note]))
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
            await self._logins.remove(session.gateway, session.proof)
        response = https.json_response({})
        response.del_cookie(COOKIE, secure=True)
        return response
