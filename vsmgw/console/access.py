"""Which operator is asking. Only a browser's login counts, and no certificate."""

import asyncio
import re
import secrets
from urllib.parse import parse_qsl

from aiohttp import web

from vsmgw.console import rendering
from vsmgw.console.rendering import Frame, Page
from vsmgw.pki import passwords
from vsmgw.service import logs
from vsmgw.service.https import Refusal
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.logins import Logins, LoginsInMemory, proof_of, set_cookie
from vsmgw.service.token_bucket import Attempts
from vsmgw.site import operators
from vsmgw.site.config import load_zone

# Cookies ignore ports, so it must differ from that of the household's page.
COOKIE = "__Host-vsmgw-console"
_FORM_TIMEOUT_S = 10
# A browser would take a path that starts with two slashes, or a backslash, for another site.
_OWN_PATH = re.compile(r"/(?![/\\])[!-~]{0,2000}")


async def _form(request: web.Request) -> dict[str, str]:
    # Another site's form could log a browser in or out. Only programs lack this header.
    if request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
        raise Refusal(403, "this form must come from the console's own page")
    try:
        async with asyncio.timeout(_FORM_TIMEOUT_S):
            data = await request.read()
    except TimeoutError:
        raise Refusal(400, "the body does not arrive") from None
    return dict(parse_qsl(data.decode(errors="replace")))


class Access:
    """Tells whose login a request has, and logs browsers in and out. A restart ends all logins."""

    def __init__(self, view: SiteView) -> None:
        self._view = view
        self._logins = Logins(LoginsInMemory[str]())
        self._attempts = Attempts()

    def _claim(self, request: web.Request) -> tuple[str, bytes] | None:
        """The name in the cookie, and its proof. Checked on each request, so revoking is prompt."""
        name, _, token = request.cookies.get(COOKIE, "").partition(":")
        operator = self._view.refresh().operators.get(name)
        if operator is None or operator.password is None:
            return None
        return name, proof_of(token, operator.password)

    async def operator(self, request: web.Request) -> str | None:
        claim = self._claim(request)
        if claim is None:
            return None
        name, proof = claim
        return name if await self._logins.holds(name, proof) else None

    def login_form(
        self, target: str, *, name: str = "", problem: str = "", status: int = 401
    ) -> web.Response:
        """After the login, the browser goes to `target`."""
        values = {
            "target": target,
            "name": name,
            "problem": problem,
            "has_operators": bool(operators.active_names(self._view.registry)),
        }
        frame = Frame(load_zone(self._view.site.config.gateway.timezone))
        return rendering.respond(Page("login.html", values, status), frame)

    async def log_in(self, request: web.Request) -> web.Response:
        form = await _form(request)
        target = form.get("target", "")
        if not _OWN_PATH.fullmatch(target):
            target = "/"
        # Phones capitalise, and add a space after a word.
        typed = form.get("operator", "").strip().lower()
        digest = passwords.digest(form.get("password", "").strip().lower().encode())
        operator = self._view.refresh().operators.get(typed)
        is_right = operator is not None and passwords.matches(operator.password, digest)
        # All unknown names count as one, and none reaches the log.
        name = typed if operator else ""
        if cause := self._attempts.objection(request.remote or "", name, right=is_right):
            logs.warning("request refused", cause=cause, role="operator", id=name)
            if cause == "locked_out":
                problem = "Too many wrong passwords. Wait a minute."
                return self.login_form(target, name=typed, problem=problem, status=429)
            return self.login_form(target, name=typed, problem="The name or password is wrong.")
        token = secrets.token_urlsafe(32)
        await self._logins.add(name, proof_of(token, digest))
        logs.info("logged in", role="operator", id=name, address=request.remote)
        response = rendering.redirect(target)
        set_cookie(response, COOKIE, f"{name}:{token}")
        return response

    async def log_out(self, request: web.Request) -> web.Response:
        await _form(request)
        if claim := self._claim(request):
            await self._logins.remove(*claim)
        response = rendering.redirect("/")
        response.del_cookie(COOKIE, secure=True)
        return response
