"""The home area network (HAN): a household, a technician and devices, each with its own routes."""

from importlib.resources import files

from aiohttp import web

from vsmgw.gateway.han.access import Access
from vsmgw.gateway.han.consumer import Consumer
from vsmgw.gateway.han.context import HanContext
from vsmgw.gateway.han.devices import Devices
from vsmgw.gateway.han.logins import Logins, LoginsInMemory, LoginsInRecords
from vsmgw.gateway.han.technician import Technician

__all__ = ["HanContext", "routes"]

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


async def _file(request: web.Request) -> web.Response:
    name, content_type = _FILES[request.path]
    content = (files(__package__) / "page" / name).read_bytes()
    return web.Response(body=content, content_type=content_type, charset="utf-8", headers=_HEADERS)


def routes(context: HanContext) -> list[web.RouteDef]:
    journal = context.journal
    store = LoginsInRecords(journal.records) if journal.coordinator else LoginsInMemory()
    access = Access(context, Logins(store))
    return [
        *(web.get(path, _file) for path in _FILES),
        web.post("/api/login", access.log_in),
        web.post("/api/logout", access.log_out),
        *Consumer(context, access).routes(),
        *Technician(context).routes(),
        *Devices(context).routes(),
    ]
