"""Where an observer's records go. Probing never waits for them to get there."""

import asyncio
from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from http import HTTPStatus
from itertools import islice
from pathlib import Path

import msgspec

from vsmgw import failurelog, files
from vsmgw.errors import InputError
from vsmgw.failurelog import Exposure, Failure, Record
from vsmgw.fleet.links import LINK_ERRORS, HttpLink, cause_of, link_to_concentrator
from vsmgw.fleet.log_clock import LogClock
from vsmgw.fleet.log_file import FIRST_EXPOSURE_S, LONGEST_EXPOSURE_S, MAX_UNWRITTEN, LogFile
from vsmgw.fleet.observer.route import Route
from vsmgw.fleet.observer.timeline import RecordSink
from vsmgw.protocol import probing
from vsmgw.service import logs

_FLUSH_EVERY_S = 2
_POST_TIMEOUT_S = 3
# How often an outage that goes on is written again. A killed observer loses so much of it.
_SHORTEST_NOTE_INTERVAL = timedelta(seconds=1)
_LONGEST_NOTE_INTERVAL = timedelta(minutes=1)


class Destination(RecordSink):
    """Writes in the background, and has the clock that the records' times must come from."""

    def __init__(self, clock: LogClock) -> None:
        self.clock = clock
        self._is_urgent = asyncio.Event()

    @abstractmethod
    async def flush(self) -> str | None:
        """Returns why records are still waiting, if any are."""

    async def run(self, done: asyncio.Event) -> str | None:
        """Flushes now and then, and once more when `done` is set. Returns that last problem."""
        while not done.is_set():
            await self.flush()
            waits = [asyncio.create_task(each.wait()) for each in (self._is_urgent, done)]
            await asyncio.wait(waits, timeout=_FLUSH_EVERY_S, return_when=asyncio.FIRST_COMPLETED)
            for wait in waits:
                wait.cancel()
            self._is_urgent.clear()
        return await self.flush()

    def _dated(self, record: Record) -> Record:
        return failurelog.at_offset(record, self.clock.offset_s())


@dataclass
class _Written:
    """How far a growing record is in the file."""

    until: datetime
    next_due: datetime


class FileDestination(Destination):
    """A file, which is only appended to. So up-time goes into it piece by piece."""

    def __init__(self, path: Path, site_id: str) -> None:
        latest = [each for each in _tail_of(path) if each.site == site_id]
        super().__init__(LogClock(latest))
        self._logged_before = {record.host for record in latest}
        self._file = LogFile(path)
        # By the key of each record that has not ended.
        self._written: dict[str, _Written] = {}

    def may_have_records_of(self, service_name: str) -> bool:
        return service_name in self._logged_before

    def write(self, record: Exposure | Failure) -> None:
        self._append(record, self._written.pop(failurelog.key_of(record), None))

    def update(self, record: Exposure | Failure) -> None:
        first_due = record.start + timedelta(seconds=FIRST_EXPOSURE_S)
        key = failurelog.key_of(record)
        written = self._written.setdefault(key, _Written(record.start, first_due))
        end = failurelog.latest_time_of(record)
        if end >= written.next_due:
            self._append(record, written)
            written.until = end
            written.next_due = end + _interval(record, end - record.start)

    def _append(self, record: Exposure | Failure, written: _Written | None) -> None:
        if isinstance(record, Exposure) and written is not None:
            if record.end <= written.until:
                return
            record = msgspec.structs.replace(record, start=written.until)
        self._file.add(self._dated(record))
        self._is_urgent.set()

    async def flush(self) -> str | None:
        await asyncio.to_thread(self._file.flush)
        return self._file.problem


def _interval(record: Exposure | Failure, length: timedelta) -> timedelta:
    """It grows with the record, so that neither a short one is lost nor a long one fills a disk."""
    if isinstance(record, Exposure):
        return min(length, timedelta(seconds=LONGEST_EXPOSURE_S))
    return min(max(length / 10, _SHORTEST_NOTE_INTERVAL), _LONGEST_NOTE_INTERVAL)


def _tail_of(path: Path) -> list[Record]:
    """Also makes sure that the file can be written, and is nothing else of the user's."""
    try:
        # A pipe or a device cannot be read back, nor synced.
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file")
        records = failurelog.read_tail(path)
        if not records and path.exists() and not _begins_as_a_log(path):
            raise InputError(f"{path} exists, and is not a failure log")
        files.open_for_more_lines(path).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return records


def _begins_as_a_log(path: Path) -> bool:
    """Its first record may have been cut short."""
    opening = b'{"type":"'
    with path.open("rb") as file:
        return opening.startswith(file.read(len(opening)).strip(b"\0\r\n"))


class SiteDestination(Destination):
    """The site's database, by way of the concentrator. Records wait while either is away."""

    def __init__(self, route: Route) -> None:
        super().__init__(LogClock([]))
        self._route = route
        self._link: HttpLink | None = None
        self._problem: str | None = None
        # By key, so that a long outage of the concentrator adds nothing.
        self._waiting: dict[str, Record] = {}

    def may_have_records_of(self, service_name: str) -> bool:
        return True

    def write(self, record: Exposure | Failure) -> None:
        self.update(record)
        self._is_urgent.set()

    def update(self, record: Exposure | Failure) -> None:
        self._waiting[failurelog.key_of(record)] = self._dated(record)
        if len(self._waiting) > MAX_UNWRITTEN:
            del self._waiting[next(iter(self._waiting))]
            logs.error("the oldest record that waits for the concentrator is dropped")

    async def flush(self) -> str | None:
        unsent = dict(self._waiting)
        try:
            while batch := dict(islice(unsent.items(), probing.MAX_RECORDS)):
                await self._post(list(batch.values()))
                for key, record in batch.items():
                    del unsent[key]
                    # It may have grown meanwhile.
                    if self._waiting.get(key) is record:
                        del self._waiting[key]
        except LINK_ERRORS as error:
            problem = f"the concentrator does not take the records: {cause_of(error)}"
            if self._problem is None:
                logs.warning("records wait in memory", detail=problem)
            self._problem = problem
        else:
            if self._problem is not None:
                logs.info("records are stored again")
            self._problem = None
        return self._problem

    async def _post(self, records: list[Record]) -> None:
        """A connection that was merely cut is made again."""
        async with asyncio.timeout(_POST_TIMEOUT_S):
            if self._link is not None:
                with suppress(*LINK_ERRORS):
                    return await self._post_on(self._link, records)
            addresses = await self._route.addresses()
            link = await link_to_concentrator(addresses[0], self._route.credentials.context)
            return await self._post_on(link, records)

    async def _post_on(self, link: HttpLink, records: list[Record]) -> None:
        self._link = None
        try:
            body = msgspec.json.encode(records)
            response = await link.request("POST", probing.RECORDS_PATH, body)
            if response.status != HTTPStatus.OK:
                raise ValueError(response.problem)
        except BaseException:
            link.close()
            raise
        self._link = link
