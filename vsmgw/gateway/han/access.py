"""Which household is asking: by its certificate, or by a browser's login."""

import secrets
import time
from contextlib import suppress
from typing import Annotated, NamedTuple

import msgspec
from aiohttp import web

from vsmgw.gateway.han.context import HanContext
from vsmgw.gateway.han.household import Household
from vsmgw.gateway.han.logins import Account
from vsmgw.metering.logbook import Note
from vsmgw.metering.times import now_us
from vsmgw.pki import passwords
from vsmgw.pki.tls import peer_of
from vsmgw.service import https, logs
from vsmgw.service.logins import Logins, proof_of, set_cookie
from vsmgw.service.token_bucket import Attempts
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change

# The prefix makes browsers keep it to this host and to TLS.
COOKIE = "__Host-vsmgw"


class _Session(NamedTuple):
    account: Account
    proof: bytes


class _Login(msgspec.Struct):
    gateway: Annotated[str, msgspec.Meta(max_length=200)]
    password: Annotated[str, msgspec.Meta(max_length=200)]


class Access:
    """Tells which tenant of which gateway is asking, and logs browsers in and out."""

    def __init__(self, context: HanContext, logins: Logins[Account]) -> None:
        self._context = context
        self._view = context.view
        self._logins = logins
        self._attempts = Attempts()

    async def household(self, request: web.Request) -> Household:
        """All that the caller may see. Raises Refusal."""
        if request.get_extra_info("peercert"):
            account = self._former_tenant(request) or self._last_tenant(request)
        elif session := await self._session(request):
            account = session.account
        else:
            raise https.Refusal(401, "log in, or show the consumer's certificate")
        self._context.require_served(account.gateway)
        return Household(self._context, *account)

    async def household_or_device(self, request: web.Request) -> Household:
        """As `household`, but a controllable device stands for the tenant who lives there now."""
        certificate = request.get_extra_info("peercert")
        if not certificate or peer_of(certificate).role != "device":
            return await self.household(request)
        gateway, _ = self._context.calling_device(request)
        tenancies = self._view.registry.gateways[gateway].tenancies()
        now = now_us()
        present = next(each for each in tenancies if each.holds(now))
        return Household(self._context, gateway, present.number)

    def _last_tenant(self, request: web.Request) -> Account:
        name = https.caller(request, self._view, "consumer")
        return Account(name, self._view.registry.gateways[name].last_tenant)

    def _former_tenant(self, request: web.Request) -> Account | None:
        peer = peer_of(request.get_extra_info("peercert"))
        gateway = self._view.refresh().gateways.get(peer.id)
        if peer.role != "consumer" or gateway is None or peer.expires_s < time.time():
            return None
        for number, former in gateway.former_tenants.items():
            if former.cert and f"{peer.serial:x}" in former.cert.serials:
                return Account(peer.id, number)
        return None

    async def _session(self, request: web.Request) -> _Session | None:
        name, _, token = request.cookies.get(COOKIE, "").partition(":")
        gateway = self._view.refresh().gateways.get(name)
        digests = gateway.passwords() if gateway else {}
        for tenant, digest in digests.items():
            session = _Session(Account(name, tenant), proof_of(token, digest))
            if await self._logins.holds(*session):
                return session
        return None

    async def log_in(self, request: web.Request) -> web.Response:
        login = await https.json_body(request, _Login)
        gateways = self._view.refresh().gateways
        # Phones capitalise, and add a space after a word.
        typed = login.gateway.strip()
        name = self._view.registry.gateway_spelt(typed)
        digest = passwords.digest(login.password.strip().lower().encode())
        if self._context.serves(name):
            digests = gateways[name].passwords()
        else:
            # All unknown names count as one, and none reaches the log.
            name = ""
            digests = {}
        tenants = [number for number, own in digests.items() if passwords.matches(own, digest)]
        if cause := self._attempts.objection(request.remote or "", name, right=bool(tenants)):
            logs.warning("request refused", cause=cause, role="consumer", id=name)
            if cause == "locked_out":
                raise https.Refusal(429, "too many wrong passwords: wait a minute")
            raise https.Refusal(401, "the gateway or the password is wrong")
        token = secrets.token_urlsafe(32)
        account = Account(name, tenants[0])
        await self._logins.add(account, proof_of(token, digest))
        with suppress(UnavailableError):
            note = self._login_note(account, request.remote)
            await self._context.journal.records.apply(Change(notes=[note]))
        response = https.json_response({"gateway": name})
        set_cookie(response, COOKIE, f"{name}:{token}")
        return response

    def _login_note(self, account: Account, address: str | None) -> Note:
        """The consumer log's new lines are read by whoever lives there now."""
        if Household(self._context, *account).lives_here:
            return Note(account.gateway, "consumer", "logged in", f"from {address}")
        return Note(account.gateway, "system", "logged in", f"tenant {account.tenant}")

    async def log_out(self, request: web.Request) -> web.Response:
        if session := await self._session(request):
            await self._logins.remove(*session)
        response = https.json_response({})
        response.del_cookie(COOKIE, secure=True)
        return response
