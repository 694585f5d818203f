"""Turns a page's values into a response, with the headers that keep a browser to this origin."""

from datetime import tzinfo
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
from aiohttp import web

from vsmgw import __version__
from vsmgw.console import wording

HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
STATIC_FILES = {"/console.css": "text/css", "/icon.svg": "image/svg+xml"}

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters |= {
    "number": wording.number,
    "counted": wording.count,
    "quantity": wording.quantity,
    "percent": wording.percent,
    "duration": wording.duration,
    "words": wording.words,
    "payload": wording.payload,
}


class Page(NamedTuple):
    """A template, and the values that it shows."""

    template: str
    values: dict[str, Any]
    status: int = 200


class Download(NamedTuple):
    """A CSV file."""

    name: str
    content: bytes


class Frame(NamedTuple):
    """What surrounds every page."""

    zone: tzinfo
    # Neither is shown before the login.
    site_name: str = ""
    operator: str | None = None


def problem(status: int, message: str) -> Page:
    return Page("problem.html", {"message": message}, status)


def respond(answer: Page | Download, frame: Frame) -> web.Response:
    if isinstance(answer, Download):
        headers = {**HEADERS, "Content-Disposition": f'attachment; filename="{answer.name}"'}
        return web.Response(
            body=answer.content, content_type="text/csv", charset="utf-8", headers=headers
        )
    text = _TEMPLATES.get_template(answer.template).render(
        answer.values,
        frame=frame,
        version=__version__,
        local_time=partial(wording.local_time, zone=frame.zone),
        with_local_times=partial(wording.with_local_times, zone=frame.zone),
    )
    return web.Response(
        # What a request brought along need not be valid Unicode.
        body=text.encode(errors="replace"),
        status=answer.status,
        content_type="text/html",
        charset="utf-8",
        headers=HEADERS,
    )


def redirect(target: str) -> web.Response:
    return web.Response(status=303, headers={**HEADERS, "Location": target})


async def static_file(request: web.Request) -> web.Response:
    content = (files(__package__) / "static" / request.path.removeprefix("/")).read_bytes()
    content_type = STATIC_FILES[request.path]
    return web.Response(body=content, content_type=content_type, charset="utf-8", headers=HEADERS)
