"""Forwards what has been stored to a head end, in compressed batches, at least once.

A batch's range is on disk before it is sent, so a repeated batch has the same bytes and key.
"""

import asyncio
import gzip
import sqlite3
from hashlib import sha256

import msgspec

from vsmgw.metering import body
from vsmgw.metering.times import now_us
from vsmgw.pki.tls import client_context, trust
from vsmgw.service import client, logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.metrics import Counter
from vsmgw.site import CONCENTRATOR
from vsmgw.storage import reading_tables as tables
from vsmgw.storage.database import Database
from vsmgw.storage.errors import UnavailableError

BATCH_READINGS = 10_000
CA_NAME = "headend-ca.crt"
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 60.0
# In the table of positions, where a journal's id never has a space.
_SENT, _BEGUN, _ROUND = "head end sent", "head end begun", "head end round"


def _get(db: sqlite3.Connection, name: str) -> int:
    row = db.execute("SELECT position FROM positions WHERE journal = ?", (name,)).fetchone()
    return int(row[0]) if row else 0


def _put(db: sqlite3.Connection, name: str, value: int) -> None:
    db.execute("REPLACE INTO positions VALUES (?, ?)", (name, value))


def _last_delivery(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(id), 0) FROM deliveries").fetchone()[0])


def _proof(db: sqlite3.Connection, delivery: int) -> object:
    return db.execute("SELECT proof FROM deliveries WHERE id = ?", (delivery,)).fetchone()


def _put_end(db: sqlite3.Connection, name: str, end: int, proof: object) -> None:
    """Unless the store was restored meanwhile, and that id now means another delivery."""
    if _proof(db, end) == proof:
        _put(db, name, end)


def _next_batch(db: sqlite3.Connection, upto: int) -> tuple[int, object, int, bytes] | None:
    """Its last delivery with that one's proof, how many readings it has, and its lines."""
    sent, begun = _get(db, _SENT), _get(db, _BEGUN)
    end, entries = tables.brought(db, sent, begun if begun > sent else upto, BATCH_READINGS)
    lines = b"".join(msgspec.json.encode(body.export(*entry)) + b"\n" for entry in entries)
    return (end, _proof(db, end), len(entries), lines) if end > sent else None


class HeadEnd:
    def __init__(self, view: SiteView, database: Database, forwarded: Counter) -> None:
        self.problem: str | None = None
        self._view, self._database, self._forwarded = view, database, forwarded

    async def run(self) -> None:
        site, settings = self._view.site, self._view.site.config.headend
        if settings.url is None:
            return
        context = self._view.renewing(client_context(site.ca_cert, site.identity(CONCENTRATOR)))
        if (extra := site.public / CA_NAME).exists():
            trust(context, extra)
        retry = client.pauses(_FIRST_RETRY_S, min(_LAST_RETRY_S, settings.every_s))
        async with client.connect(context) as session:
            while True:
                try:
                    # Restarts neither put a round off nor bring it forward.
                    age_s = (now_us() - await self._database.read(_get, _ROUND)) / 1e6
                    await asyncio.sleep(settings.every_s - age_s if age_s >= 0 else 0)
                    await self._round(session, settings.url)
                    self.problem = None
                    retry = client.pauses(_FIRST_RETRY_S, min(_LAST_RETRY_S, settings.every_s))
                except (client.UplinkError, UnavailableError) as error:
                    if self.problem is None:
                        logs.warning("cannot reach the head end", detail=str(error))
                    self.problem = str(error)
                    await asyncio.sleep(next(retry))

    async def _round(self, session: client.Client, url: str) -> None:
        database, began = self._database, now_us()
        upto = await database.read(_last_delivery)
        while batch := await database.read(_next_batch, upto):
            end, proof, count, lines = batch
            if count:
                await database.write(_put_end, _BEGUN, end, proof)
                headers = {
                    "Content-Type": "application/x-ndjson",
                    "Content-Encoding": "gzip",
                    "Idempotency-Key": f'"{sha256(lines).hexdigest()}"',
                }
                packed = await asyncio.to_thread(gzip.compress, lines, 6, mtime=0)
                await session.post(url, None, packed, headers, ours=False)
            await database.write(_put_end, _SENT, end, proof)
            self._forwarded.value += count
        await database.write(_put, _ROUND, began)
