"""The queries on the concentrator's readings.

Meters, layouts and keys are stored once and named by number. A reading's body is its layout, a
"|", and its numbers. A delivery is one request: its `proof` lists each batch's signature and
members, from which the signed bytes can be put together again.
"""

import sqlite3
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing

import msgspec

from vsmgw.protocol.wire import JournalRange
from vsmgw.storage.hours import ALL_IDS, Ids
from vsmgw.storage.journal import Entry
from vsmgw.storage.proofs import Proof
from vsmgw.storage.reading_store import Added, Query, SignedBatch
from vsmgw.storage.sqlite.database import scalar

_READINGS = """SELECT time_us, layouts.layout, numbers FROM readings
    CROSS JOIN layouts ON layouts.id = readings.layout
    WHERE meter = ? AND time_us >= ? AND time_us < ? ORDER BY time_us LIMIT ?"""
_CONFLICTS = """SELECT time_us, body FROM variants
    WHERE meter = ? AND time_us >= ? AND time_us < ? AND conflict ORDER BY time_us, id"""
_BROUGHT = """SELECT gateway, name, layouts.layout, numbers FROM readings
    CROSS JOIN layouts ON layouts.id = readings.layout CROSS JOIN meters ON meters.id = meter
    WHERE meter = ? AND time_us = ? AND delivery = ?"""

decode_proofs = msgspec.msgpack.Decoder(list[Proof]).decode


def position(db: sqlite3.Connection, journal: str) -> int:
    return int(scalar(db, "SELECT position FROM positions WHERE journal = ?", journal) or 0)


def put_position(db: sqlite3.Connection, journal: str, position: int) -> None:
    db.execute("REPLACE INTO positions (journal, position) VALUES (?, ?)", (journal, position))


def move_position(db: sqlite3.Connection, covered: JournalRange) -> Added:
    """A position jumps a gap only if the journal has nothing to fill it with."""
    before = position(db, covered.journal)
    gap = max(covered.after - before, 0)
    if gap and not covered.first:
        return Added(before)
    if before < covered.upto:
        put_position(db, covered.journal, covered.upto)
    return Added(max(before, covered.upto), missed=gap)


def newest_time_us(db: sqlite3.Connection, gateways: Collection[str]) -> int | None:
    sql = """SELECT max((SELECT max(time_us) FROM readings WHERE meter = meters.id))
        FROM meters WHERE gateway IN (SELECT value FROM json_each(?))"""
    newest_us: int | None = scalar(db, sql, msgspec.json.encode(list(gateways)).decode())
    return newest_us


def page(db: sqlite3.Connection, query: Query, after: tuple[str, int], limit: int) -> list[Entry]:
    """The readings that follow a (meter, time), in that order."""
    found: list[Entry] = []
    after_meter, _ = after
    sql = "SELECT id, name, gateway FROM meters WHERE name >= ? ORDER BY name"
    for meter_id, meter, gateway in db.execute(sql, (after_meter,)):
        if not query.wants(gateway, meter):
            continue
        wanted = (meter_id, query.start_us(meter, after), query.to_us)
        if query.conflicts:
            # One time may have several, so a page ends only with a meter.
            rows = db.execute(_CONFLICTS, wanted)
            found += [(gateway, meter, time_us, body) for time_us, body in rows]
        else:
            rows = db.execute(_READINGS, (*wanted, limit - len(found)))
            found += [
                (gateway, meter, time_us, layout + b"|" + numbers)
                for time_us, layout, numbers in rows
            ]
        if len(found) >= limit:
            break
    return found


def stored_body(db: sqlite3.Connection, meter_id: int, time_us: int) -> bytes | None:
    row = db.execute(_READINGS, (meter_id, time_us, time_us + 1, 1)).fetchone()
    if row is None:
        return None
    _, layout, numbers = row
    return bytes(layout + b"|" + numbers)


def _brought_by(db: sqlite3.Connection, delivery: int, meter_id: int, time_us: int) -> Entry | None:
    """The reading, if it was this delivery that stored it."""
    row = db.execute(_BROUGHT, (meter_id, time_us, delivery)).fetchone()
    if row is None:
        return None
    gateway, meter, layout, numbers = row
    return gateway, meter, time_us, layout + b"|" + numbers


def brought(db: sqlite3.Connection, after: int, upto: int, limit: int) -> tuple[int, list[Entry]]:
    """What the next deliveries stored first, up to about `limit`, and the last one's id."""
    # A delivery may name a reading twice.
    found: dict[tuple[int, int], Entry] = {}
    last = after
    sql = "SELECT id, proof FROM deliveries WHERE id > ? AND id <= ? ORDER BY id"
    with closing(db.execute(sql, (after, upto))) as deliveries:
        for delivery, proofs in deliveries:
            last = delivery
            for proof in decode_proofs(proofs):
                for meter_id, time_us, *_ in proof.members:
                    if entry := _brought_by(db, delivery, meter_id, time_us):
                        found[meter_id, time_us] = entry
            if len(found) >= limit:
                break
    return last, list(found.values())


def _signed_body(
    db: sqlite3.Connection, delivery: int, member: tuple[int, ...]
) -> tuple[bytes | None, bool]:
    """A member's bytes as they were signed, and whether this delivery stored the reading."""
    meter_id, time_us, *variant_id = member
    if variant_id:
        return scalar(db, "SELECT body FROM variants WHERE id = ?", *variant_id), False
    if entry := _brought_by(db, delivery, meter_id, time_us):
        _, _, _, body = entry
        return body, True
    return stored_body(db, meter_id, time_us), False


def signed_batches(
    db: sqlite3.Connection,
    gateways: Collection[str] | None = None,
    deliveries: Iterable[Ids] = (ALL_IDS,),
) -> Iterator[SignedBatch]:
    """Every batch that brought something new, as it was signed. Missing readings are empty."""
    meters = dict(db.execute("SELECT id, name FROM meters"))
    select = "SELECT id, proof FROM deliveries WHERE id BETWEEN ? AND ? ORDER BY id"
    for delivery, proofs in (row for ids in deliveries for row in db.execute(select, ids)):
        seen = set()
        for proof in decode_proofs(proofs):
            sql = "SELECT gateway, point FROM keys WHERE id = ?"
            gateway, point = db.execute(sql, (proof.key,)).fetchone()
            if gateways is not None and gateway not in gateways:
                continue
            batch = SignedBatch(gateway, point, proof.signature, [])
            for member in proof.members:
                meter_id, time_us, *_ = member
                body, was_brought = _signed_body(db, delivery, member)
                batch.readings.append((meters[meter_id], time_us, body or b""))
                batch.first.append(was_brought and member not in seen)
                if was_brought:
                    seen.add(member)
            yield batch
