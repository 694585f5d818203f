"""The files of the household's page, which need no login."""

from importlib.resources import files
from pathlib import PurePosixPath

from aiohttp import web

_FOLDER = files(__package__) / "page"
_FILES = {
    "/": "index.html",
    "/page.js": "page.js",
    "/charts.js": "charts.js",
    "/page.css": "page.css",
}
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def _response(name: str) -> web.Response:
    file = _FOLDER / name
    if not file.is_file():
        raise web.HTTPNotFound
    kind = _TYPES[PurePosixPath(name).suffix]
    return web.Response(
        body=file.read_bytes(), content_type=kind, charset="utf-8", headers=_HEADERS
    )


async def _file(request: web.Request) -> web.Response:
    return _response(_FILES[request.path])


async def _module(request: web.Request) -> web.Response:
    return _response(f"modules/{request.match_info['name']}.js")


def routes() -> list[web.RouteDef]:
    return [
        *(web.get(path, _file) for path in _FILES),
        web.get("/modules/{name:[a-z]{1,20}}.js", _module),
    ]
