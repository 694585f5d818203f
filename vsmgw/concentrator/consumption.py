"""The head end's route for consumption.

A page takes seconds of Python. In a thread, that would make the intake wait for the GIL after each
of its statements. So each page is worked out by a short-lived process of low priority, one at a
time, with a connection to the store of its own.
"""

import asyncio
import sys
from asyncio.subprocess import PIPE
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from datetime import tzinfo
from itertools import dropwhile
from typing import TypeVar, get_args

import msgspec
from aiohttp import web

from vsmgw.concentrator import consumption_page
from vsmgw.concentrator.consumption_page import Job, Page, Place
from vsmgw.consumption.request import MAX_ERROR_PERCENT, By, Request, parse_edge_us, parse_percent
from vsmgw.errors import InputError
from vsmgw.metering import obis
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import SECOND_US
from vsmgw.service import https, logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.config import load_zone

T = TypeVar("T")

_PARAMETERS = (
    *("from", "to", "by", "gateway", "meter", "medium", "obis"),
    *("kwh", "max_gap_s", "max_error", "limit", "after"),
)
_METERS_A_PAGE = 1000
_WAIT_S = 30
_WORK_S = 120


def _values(http: web.Request, name: str, parse: Callable[[str], T]) -> tuple[T, ...]:
    try:
        return tuple(map(parse, http.query.getall(name, [])))
    except (ValueError, InputError) as error:
        raise https.Refusal(400, f"{name}: {error}"[:300]) from None


def _value(http: web.Request, name: str, parse: Callable[[str], T], default: T) -> T:
    values = _values(http, name, parse)
    if len(values) > 1:
        raise https.Refusal(400, f"{name}: give it only once")
    return values[0] if values else default


def _time_us(http: web.Request, name: str, zone: tzinfo) -> int:
    time_us = _value(http, name, lambda text: parse_edge_us(https.with_plus(text), zone), None)
    if time_us is None:
        raise https.Refusal(400, f"{name}: give a date like 2026-01-01")
    return time_us


def _by(text: str) -> By:
    lengths: tuple[By, ...] = get_args(By)
    for length in lengths:
        if text == length:
            return length
    raise ValueError(f"not one of {', '.join(lengths)}")


def _flag(text: str) -> bool:
    if text not in ("true", "false"):
        raise ValueError("not true or false")
    return text == "true"


def _place(token: str) -> Place:
    with suppress(ValueError):
        gateway, meter, from_us = token.split("~")
        return Place(gateway, meter, int(from_us[:20]))
    raise ValueError("follow `next`")


def _request(http: web.Request, zone: tzinfo) -> Request:
    has_max_gap = "max_gap_s" in http.query
    return Request(
        from_us=_time_us(http, "from", zone),
        to_us=_time_us(http, "to", zone),
        by=_value(http, "by", _by, "day"),
        gateways=_values(http, "gateway", str),
        meters=_values(http, "meter", str),
        media=_values(http, "medium", Medium),
        codes=_values(http, "obis", obis.normalize),
        max_gap_us=https.number(http, "max_gap_s") * SECOND_US if has_max_gap else None,
        max_error_percent=_value(http, "max_error", parse_percent, MAX_ERROR_PERCENT),
        in_kwh=_value(http, "kwh", _flag, False),
    )


async def _work_out(job: Job) -> Page:
    command = (sys.executable, "-P", "-m", consumption_page.__name__)
    try:
        process = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, stderr=PIPE
        )
    except OSError as error:
        raise _failure(str(error)) from None
    try:
        async with asyncio.timeout(_WORK_S):
            printed, complaint = await process.communicate(msgspec.json.encode(job))
    except TimeoutError:
        raise _failure(f"a page has taken more than {_WORK_S} s") from None
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
    if process.returncode:
        last_line = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        raise _failure(last_line or f"exit code {process.returncode}")
    return msgspec.json.decode(printed, type=Page)


def _failure(detail: str) -> https.Refusal:
    logs.error("consumption failed", detail=detail)
    return https.Refusal(503, "consumption cannot be worked out now; see the concentrator's log")


class Consumption:
    """Serves `GET /api/consumption`."""

    def __init__(self, view: SiteView) -> None:
        self._view = view
        self._lock = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/consumption", self._page)]

    async def _page(self, http: web.Request) -> web.Response:
        https.caller(http, self._view, "headend")
        https.only(http, *_PARAMETERS)
        site = self._view.site
        request = _request(http, load_zone(site.config.gateway.timezone))
        limit = https.number(http, "limit", https.DEFAULT_PAGE)
        if not 0 < limit <= https.MAX_PAGE:
            raise https.Refusal(400, f"limit: a page has 1 to {https.MAX_PAGE} rows")
        start = _value(http, "after", _place, Place("", ""))
        try:
            request.check()
            subjects = request.subjects(self._view.registry)
        except InputError as error:
            raise https.Refusal(400, str(error)[:300]) from None
        first = Place(start.gateway, start.meter)
        left = list(dropwhile(lambda subject: Place.of(subject) < first, subjects))
        # The meter that the page before ended in may be gone.
        from_us = start.from_us if left and Place.of(left[0]) == first else first.from_us
        job = Job(str(site.root), site.config, request, left[:_METERS_A_PAGE], from_us, limit)
        async with self._turn():
            page = await _work_out(job)
        following = page.next
        if following is None and len(left) > _METERS_A_PAGE:
            following = Place.of(left[_METERS_A_PAGE])
        next_url = None
        if following is not None:
            next_url = str(http.rel_url.update_query(after="~".join(map(str, following))))
        return https.json_response({"rows": page.rows, "next": next_url})

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(_WAIT_S):
                await self._lock.acquire()
        except TimeoutError:
            raise https.Refusal(503, "other pages are being worked out; try again later") from None
        try:
            yield
        finally:
            self._lock.release()
