"""Proves from the stored signatures which gateway sent which readings."""

import sqlite3
from collections.abc import Callable, Iterable

import msgspec

from vsmgw.protocol import wire
from vsmgw.storage.sqlite import reading_tables as tables
from vsmgw.storage.sqlite.reading_tables import Query, SignedBatch

# Whether a public key is, or was, a gateway's.
KeyCheck = Callable[[str, bytes], bool]


class Proven(msgspec.Struct):
    """A reading is unproven if it was changed or added, or shares a batch with one that was."""

    gateway: str
    meter: str
    proven: int = 0
    unproven: int = 0
    first_us: int | None = None
    last_us: int | None = None


def holds(point: bytes, signature: bytes, message: bytes) -> bool:
    # An export, which verifies nothing, need not wait for this to load.
    from vsmgw.pki import signing

    try:
        return signing.verify(signing.load_public_key(point), signature, message)
    except (ValueError, TypeError):
        return False


class Tally:
    """Every stored reading starts as unproven. Each batch then proves those that it brought."""

    def __init__(self, meters: Iterable[Proven], query: Query, is_key_of: KeyCheck) -> None:
        self._meters = {each.meter: each for each in meters}
        self._query, self._is_key_of = query, is_key_of

    def add(self, batch: SignedBatch) -> None:
        query, signed = self._query, wire.signed_bytes(batch.gateway, batch.readings)
        good = self._is_key_of(batch.gateway, batch.point) and holds(
            batch.point, batch.signature, signed
        )
        for (meter, time_us, data), first in zip(batch.readings, batch.first, strict=True):
            if (
                own := self._meters.get(meter)
            ) is None or not query.from_us <= time_us < query.to_us:
                continue
            if good and first and own.gateway == batch.gateway:
                own.proven, own.unproven = own.proven + 1, own.unproven - 1
                own.first_us = time_us if own.first_us is None else min(own.first_us, time_us)
                own.last_us = time_us if own.last_us is None else max(own.last_us, time_us)
            elif not data:
                # It was signed, and has been deleted.
                own.unproven += 1


def prove(
    db: sqlite3.Connection, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
) -> list[Proven]:
    """Call it inside one transaction. `is_key_of` must not rely on the store itself."""
    found = []
    for number, name, gateway in db.execute("SELECT * FROM meters ORDER BY name").fetchall():
        if query.wants(gateway, name):
            sql = "SELECT count(*) FROM readings WHERE meter = ? AND time_us >= ? AND time_us < ?"
            (count,) = db.execute(sql, (number, query.from_us, query.to_us)).fetchone()
            found.append(Proven(gateway, name, unproven=count))
    tally, gateways = Tally(found, query, is_key_of), {each.gateway for each in found}
    for batch in tables.signed_batches(db, gateways.__contains__):
        tally.add(batch)
        advance(len(batch.readings))
    return found
