"""The console's routes and its listener."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from aiohttp import web

from vsmgw.console import rendering
from vsmgw.console.access import Access
from vsmgw.console.pages import meter, meter_list, outages, overview, rollout
from vsmgw.console.parameters import Parameters
from vsmgw.console.rendering import Download, Frame, Page
from vsmgw.console.sources import Caches, Sources
from vsmgw.errors import VsmgwError
from vsmgw.pki.tls import server_context
from vsmgw.service import https, lifecycle, logs
from vsmgw.service.https import Refusal
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import load_zone
from vsmgw.site.locks import hold_site
from vsmgw.site.registry import Registry

PageMaker = Callable[[Sources, Parameters], Page | Download]

PAGES: dict[str, PageMaker] = {
    "/": overview.page,
    "/meters": meter_list.page,
    "/meters.csv": meter_list.download,
    "/meters/{meter}": meter.page,
    "/rollout": rollout.page,
    "/outages": outages.page,
}
_PAGES_AT_ONCE = 8
MAX_PAGES_IN_PROGRESS = 32
_MAX_FORM_BYTES = 8 << 10
_FOLLOW_STORE_S = 2


class Console:
    """Answers an operator's requests, each in a thread."""

    def __init__(self, view: SiteView) -> None:
        self._view = view
        self._access = Access(view)
        self._caches = Caches()
        self._threads = ThreadPoolExecutor(_PAGES_AT_ONCE, "page")
        self._in_progress = 0

    def routes(self) -> list[web.RouteDef]:
        return [
            *(web.get(path, partial(self._serve, maker)) for path, maker in PAGES.items()),
            *(web.get(path, rendering.static_file) for path in rendering.STATIC_FILES),
            web.get("/login", _to_start),
            web.post("/login", self._access.log_in),
            web.post("/logout", self._access.log_out),
        ]

    async def _serve(self, maker: PageMaker, request: web.Request) -> web.Response:
        operator = await self._access.operator(request)
        if operator is None:
            return self._access.login_form(request.raw_path)
        site = self._view.site
        frame = Frame(load_zone(site.config.gateway.timezone), site.root.name, operator)
        if self._in_progress >= MAX_PAGES_IN_PROGRESS:
            return rendering.respond(rendering.problem(503, "too many pages are asked for"), frame)
        parameters = Parameters({**request.query, **request.match_info})
        work = partial(self._make, maker, parameters, self._view.registry, frame)
        self._in_progress += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        finally:
            self._in_progress -= 1

    def _make(
        self, maker: PageMaker, parameters: Parameters, registry: Registry, frame: Frame
    ) -> web.Response:
        try:
            # The settings are read anew, or the old files would be shown after `store move`.
            sources = Sources(Site(self._view.site.root), registry, self._caches)
            frame = frame._replace(zone=sources.zone)
            answer = maker(sources, parameters)
        except Refusal as refusal:
            answer = rendering.problem(refusal.status, str(refusal))
        except (VsmgwError, OSError) as error:
            logs.error("cannot make a page", detail=str(error))
            answer = rendering.problem(503, str(error))
        return rendering.respond(answer, frame)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


async def _to_start(_request: web.Request) -> web.Response:
    """The address bar shows /login after a wrong password, and may become a bookmark."""
    return rendering.redirect("/")


def _fetch_registry(site: Site) -> None:
    """Takes over what another copy of the folder has changed, such as a revoked operator."""
    backend = open_backend(site)
    if backend.supports_replicas:
        # A command that holds the lock does the same.
        with suppress(BlockingIOError), hold_site(site, wait=False):
            backend.newest_registry()


async def _follow_store(view: SiteView) -> None:
    problem = ""
    while True:
        try:
            await asyncio.to_thread(_fetch_registry, Site(view.site.root))
            problem = ""
        except (VsmgwError, OSError) as error:
            if problem != str(error):
                problem = str(error)
                logs.error("cannot follow the site's change", detail=problem)
        await asyncio.sleep(_FOLLOW_STORE_S)


def run(site: Site, listener: socket.socket) -> None:
    """Serves until SIGTERM or Ctrl-C, with the concentrator's certificates."""

    async def main(stop: asyncio.Event) -> None:
        view = SiteView(site, CONCENTRATOR)
        tls = view.renewing(server_context(site.ca_cert, site.identity(CONCENTRATOR)))
        tls.verify_mode = ssl.CERT_NONE
        console = Console(view)
        session_s = site.config.network.session_s
        serving = https.serve(
            console.routes(), [listener], tls, session_s, _MAX_FORM_BYTES, view.public_tls
        )
        tasks = [asyncio.create_task(view.follow()), asyncio.create_task(_follow_store(view))]
        try:
            async with serving:
                logs.info("ready")
                await stop.wait()
        finally:
            await lifecycle.cancel(tasks)
            console.close()
        logs.info("stopped")

    lifecycle.run("console", main)
