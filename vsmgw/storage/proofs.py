"""Proves from the stored signatures which gateway sent which readings."""

import sqlite3
from collections.abc import Callable

import msgspec

from vsmgw import wire
from vsmgw.pki import signing
from vsmgw.storage import reading_tables as tables
from vsmgw.storage.reading_tables import Query


class Proven(msgspec.Struct):
    """A reading is unproven if it was changed or added, or shares a batch with one that was."""

    gateway: str
    meter: str
    proven: int = 0
    unproven: int = 0
    first_us: int | None = None
    last_us: int | None = None


def holds(point: bytes, signature: bytes, message: bytes) -> bool:
    try:
        return signing.verify(signing.load_public_key(point), signature, message)
    except (ValueError, TypeError):
        return False


def prove(
    db: sqlite3.Connection,
    query: Query,
    is_key_of: Callable[[str, bytes], bool],
    advance: Callable[[int], None],
) -> list[Proven]:
    """Call it inside one transaction. `is_key_of` must not rely on the store itself."""
    found: dict[str, Proven] = {}
    for number, name, gateway in db.execute("SELECT * FROM meters ORDER BY name").fetchall():
        if (not query.meters or name in query.meters) and query.gateway in (None, gateway):
            sql = "SELECT count(*) FROM readings WHERE meter = ? AND time_us >= ? AND time_us < ?"
            (count,) = db.execute(sql, (number, query.from_us, query.to_us)).fetchone()
            found[name] = Proven(gateway, name, unproven=count)
    gateways = {each.gateway for each in found.values()}
    for batch in tables.signed_batches(db, gateways.__contains__):
        signed = wire.signed_bytes(batch.gateway, batch.readings)
        good = is_key_of(batch.gateway, batch.point) and holds(batch.point, batch.signature, signed)
        for (meter, time_us, data), first in zip(batch.readings, batch.first, strict=True):
            if (own := found.get(meter)) is None or not query.from_us <= time_us < query.to_us:
                continue
            if good and first and own.gateway == batch.gateway:
                own.proven, own.unproven = own.proven + 1, own.unproven - 1
                own.first_us = time_us if own.first_us is None else min(own.first_us, time_us)
                own.last_us = time_us if own.last_us is None else max(own.last_us, time_us)
            elif not data:
                # It was signed, and has been deleted.
                own.unproven += 1
        advance(len(batch.readings))
    return list(found.values())
