"""Raises and words the alarms that last until an administrator acknowledges them."""

import asyncio
import time
from collections import deque
from contextlib import suppress

from aiohttp import web

from vsmgw.metering.times import format_time, now_us
from vsmgw.protocol import wire
from vsmgw.service import https, logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import service_name_of
from vsmgw.storage.alarms import COPIED, MISSED, NEW_JOURNAL, OVERTAKEN, SHORTENED, Alarm
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.reading_store import Added, ReadingStore

# Another replica may have raised or acknowledged one.
_REFRESH_S = 1
# Two hosts that both run take turns at least every 2 s. A restart never brings a sender back.
_RETURNS = 4
_RETURNS_WITHIN_S = 60
_REMEMBERED_SENDERS = 8
_TEXTS = {
    MISSED: "this store lacks up to {readings} readings that the journals no longer have",
    NEW_JOURNAL: (
        "{host} has begun a new journal: its data was emptied, or it is a copy. Its profiles, "
        "series and logs are gone, and so are readings that it had not forwarded ({newest})"
    ),
    OVERTAKEN: (
        "the concentrator has more of {host}'s journal than {host} has: a copy of the site has "
        "forwarded too, or the journal was put back to an earlier state"
    ),
    COPIED: "two hosts forward as {host}: a copy or a restored backup runs beside the original",
    SHORTENED: (
        "the database has lost at least {readings} readings that {host} had acknowledged: "
        "it was restored, or a standby that lagged took over"
    ),
}


def _second(time_us: int) -> str:
    return format_time(time_us - time_us % 1_000_000)


def _worded(alarm: Alarm) -> str:
    newest = "none had arrived"
    if alarm.newest_us is not None:
        newest = f"the newest that had arrived is from {_second(alarm.newest_us)}"
    # A later release may have stored a cause that is unknown here.
    template = _TEXTS.get(alarm.cause, "{cause} at {host}")
    text = template.format(
        host=alarm.host, cause=alarm.cause, readings=alarm.readings, newest=newest
    )
    return f"{text}; since {_second(alarm.raised_us)}"


def _with_advice(alarm: Alarm) -> str:
    return f"{_worded(alarm)}, until `vsmgw acknowledge`"


class _Senders:
    """Notices when several processes take turns in forwarding as one host."""

    def __init__(self) -> None:
        self._recent: deque[tuple[str, str]] = deque(maxlen=_REMEMBERED_SENDERS)
        self._returned_at: deque[float] = deque(maxlen=_RETURNS)

    def are_several(self, journal: str, process: str) -> bool:
        sender = (journal, process)
        if self._recent and self._recent[-1] == sender:
            return False
        has_returned = sender in self._recent
        self._recent.append(sender)
        if not has_returned:
            return False
        now = time.monotonic()
        self._returned_at.append(now)
        is_often = len(self._returned_at) == _RETURNS
        return is_often and now - self._returned_at[0] < _RETURNS_WITHIN_S


class LastingAlarms:
    """Judges what hosts say of their journals, and knows the store's alarms as last read."""

    def __init__(self, view: SiteView, store: ReadingStore) -> None:
        self._view = view
        self._store = store
        self._open: list[Alarm] = []
        self._senders: dict[str, _Senders] = {}

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/api/acknowledge", self._acknowledge)]

    def texts(self) -> list[str]:
        return [_with_advice(alarm) for alarm in self._open]

    def texts_for(self, host: str) -> list[str]:
        name = service_name_of(host)
        return [_with_advice(alarm) for alarm in self._open if alarm.host == name]

    async def refresh(self) -> None:
        with suppress(UnavailableError, DamagedError):
            self._open = await self._store.alarms.all()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_REFRESH_S)
            await self.refresh()

    async def judge(self, host: str, request: wire.Request, added: Added) -> None:
        """Call it before answering: a host repeats its notice only until it has an answer."""
        name = service_name_of(host)
        if added.missed:
            # The store has raised this one itself, in the same commit.
            await self.refresh()
        if request.notice == wire.OVERTAKEN:
            await self._raise(Alarm(name, OVERTAKEN, now_us()))
        elif request.notice in (wire.BLANK, wire.EMPTIED) and not added.position:
            newest_us = await self._store.newest_time_us(self._view.registry.gateways_of(host))
            if newest_us is not None or request.notice == wire.EMPTIED:
                await self._raise(Alarm(name, NEW_JOURNAL, now_us(), newest_us=newest_us))
        if request.stretch is None:
            return
        if name not in self._senders:
            self._senders[name] = _Senders()
        if self._senders[name].are_several(request.stretch.journal, request.process):
            is_open = any(each.host == name and each.cause == COPIED for each in self._open)
            if not is_open:
                await self._raise(Alarm(name, COPIED, now_us()))

    async def _raise(self, alarm: Alarm) -> None:
        await self._store.alarms.add(alarm)
        logs.error("alarm raised", cause=alarm.cause, detail=_worded(alarm))
        await self.refresh()

    async def _acknowledge(self, request: web.Request) -> web.Response:
        admin = https.caller(request, self._view, "admin")
        texts = [_worded(alarm) for alarm in await self._store.alarms.take_all()]
        for text in texts:
            logs.info("alarm acknowledged", by=admin, detail=text)
        await self.refresh()
        return https.json_response({"acknowledged": texts})
