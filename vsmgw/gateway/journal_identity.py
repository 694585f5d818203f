"""The name under which the concentrator knows a journal, and what it has yet to hear about it.

The concentrator keeps a position for each name, which at first is the journal's id. A copy of a
journal has the same id, and so has a journal that was put back to an earlier state. Either shows
when the position lies beyond the journal's end. The journal is then *overtaken*, and takes a new
name, so that each has a position of its own again.

A journal that has never had a reading is *blank*. A new host's is, and so is one that was begun
because the old one is gone. Two things tell them apart: a marker outside the data folder, and
whether the concentrator has readings of the host's gateways.

Both are *notices* to the concentrator, which raises a lasting alarm. A notice is kept in the
journal until the concentrator has answered it.
"""

import secrets
from contextlib import suppress

import msgspec

from vsmgw import files
from vsmgw.protocol import wire
from vsmgw.service import logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Change, Key


class _Stored(msgspec.Struct):
    """Its field names are stored."""

    name: str
    notice: str | None = None


def _key(journal: Journal) -> Key:
    # It belongs to no gateway, and so stays when one moves.
    return ("identity", "", journal.id)


async def note_start(view: SiteView, journal: Journal, *, has_meter_states: bool) -> None:
    """Call it before the first ack, after which no journal is blank."""
    marker = view.site.started_marker(view.service)
    page = await journal.read(CONCENTRATOR, 0)
    is_blank = not (has_meter_states or page.upto or journal.has_news(CONCENTRATOR))
    key = _key(journal)
    if is_blank and await journal.records.document(*key) is None:
        notice = wire.EMPTIED if marker.exists() else wire.BLANK
        stored = msgspec.json.encode(_Stored(journal.id, notice))
        # Another replica may be starting too.
        await journal.records.apply(Change({key: stored}, expected={key: None}))
        if notice == wire.EMPTIED:
            detail = "this host has run before: whatever its journal had not forwarded is lost"
            logs.error("began a new journal", detail=detail)
    if not marker.exists():
        # A container can write only to its data folder.
        with suppress(OSError):
            files.replace(marker, b"")


class JournalIdentity:
    """A journal's name and notice, for the one replica that leads. Call `load` first."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._stored = _Stored(journal.id)
        # A shard's replicas are not told apart: one that has lost the lead may not know it yet.
        self.process = secrets.token_hex(8) if journal.coordinator is None else ""

    @property
    def name(self) -> str:
        return self._stored.name

    @property
    def notice(self) -> str | None:
        return self._stored.notice

    async def load(self) -> None:
        if data := await self._journal.records.document(*_key(self._journal)):
            self._stored = msgspec.json.decode(data, type=_Stored)

    async def check_position(self, position: int) -> None:
        """Takes a new name if the concentrator has more under this one than the journal has."""
        if position > await self._journal.tail():
            await self._store(_Stored(secrets.token_hex(16), wire.OVERTAKEN))

    async def forget_notice(self) -> None:
        await self._store(_Stored(self.name))

    async def _store(self, stored: _Stored) -> None:
        document = msgspec.json.encode(stored)
        await self._journal.records.apply(Change({_key(self._journal): document}))
        self._stored = stored
