"""The queries on the concentrator's readings, and the values that its SQL functions take.

`sql/1-readings.sql` describes the tables.
"""

from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from itertools import islice

from vsmgw.metering.periods import DAY_US
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage.hours import ALL_IDS, Ids
from vsmgw.storage.postgres.database import Connection
from vsmgw.storage.proofs import Proof
from vsmgw.storage.reading_store import SignedBatch

# The body of the reading that a row named `one` means by its meter and time.
STORED_BODY = """(SELECT (SELECT layout FROM layouts WHERE id = readings.layout) || '|'::bytea
    || numbers FROM readings WHERE meter = one.meter AND time_us = one.time_us)"""

_DELIVERIES_AT_ONCE = 8
# The filter by keys compares each with each, which pays only for a few.
_MAX_KEYS_TO_FILTER = 100
# With each reading's bytes as they were signed, and whether this delivery stored it.
_DELIVERIES = """SELECT keys, signatures, sizes, meters, times, bodies, brought
    FROM deliveries, LATERAL (
        SELECT array_agg(coalesce(CASE WHEN variant IS NULL
                THEN (SELECT layout FROM layouts WHERE id = reading.layout) || '|'::bytea || numbers
                ELSE (SELECT body FROM variants WHERE id = variant) END, '') ORDER BY place),
            array_agg(variant IS NULL AND (delivery = deliveries.id) IS TRUE ORDER BY place)
        FROM unnest(meters, times, variants) WITH ORDINALITY AS one (meter, time_us, variant, place)
        LEFT JOIN LATERAL (SELECT delivery, layout, numbers FROM readings
            WHERE meter = one.meter AND time_us = one.time_us OFFSET 0) AS reading ON true
    ) AS signed (bodies, brought)
    WHERE (keys && $1 OR $1 IS NULL) AND id BETWEEN $2 AND $3 ORDER BY id"""


def range_row(covered: JournalRange) -> tuple[object, ...]:
    """As the SQL type `stretch`."""
    return (covered.journal.encode(), covered.after, covered.upto, covered.first)


def delivery_arrays(batches: Sequence[SignedBatch]) -> list[object]:
    """The arguments of the SQL function `deliver`, after the journal's range.

    A reading names its meter and its layout by their places in two arrays, which count from 1.
    """
    meters: dict[str, int] = {}
    gateways_of_meters = []
    layouts: dict[bytes, int] = {}
    meter_places = []
    times_us = []
    layout_places = []
    all_numbers = []
    for batch in batches:
        for meter, time_us, body in batch.readings:
            meter_place = meters.get(meter)
            if meter_place is None:
                meter_place = len(meters) + 1
                meters[meter] = meter_place
                gateways_of_meters.append(batch.gateway)
            layout, _, numbers = body.partition(b"|")
            meter_places.append(meter_place)
            times_us.append(time_us)
            layout_places.append(layouts.setdefault(layout, len(layouts) + 1))
            all_numbers.append(numbers)
    days = {time_us // DAY_US for time_us in times_us}
    return [
        list(days),
        list(meters),
        gateways_of_meters,
        list(layouts),
        [batch.gateway for batch in batches],
        [batch.point for batch in batches],
        [batch.signature for batch in batches],
        [len(batch.readings) for batch in batches],
        meter_places,
        times_us,
        layout_places,
        all_numbers,
    ]


def proof_arrays(proofs: Sequence[Proof]) -> list[object]:
    """The columns of `deliveries` from `keys` on."""
    members = [member for proof in proofs for member in proof.members]
    variants = [variant[0] if variant else None for _, _, *variant in members]
    return [
        [proof.key for proof in proofs],
        [proof.signature for proof in proofs],
        [len(proof.members) for proof in proofs],
        [meter for meter, *_ in members],
        [time_us for _, time_us, *_ in members],
        variants if any(variants) else None,
    ]


async def signed_batches(
    db: Connection, gateways: Collection[str] | None = None, deliveries: Iterable[Ids] = (ALL_IDS,)
) -> AsyncIterator[SignedBatch]:
    """Every batch that brought something new, as it was signed. Missing readings are empty."""
    meters = {row["id"]: row["name"] for row in await db.fetch("SELECT id, name FROM meters")}
    keys = {
        id: (gateway, point)
        for id, gateway, point in await db.fetch("SELECT id, gateway, point FROM keys")
        if gateways is None or gateway in gateways
    }
    key_filter = list(keys) if len(keys) <= _MAX_KEYS_TO_FILTER else None
    rows = (
        row
        for ids in deliveries
        async for row in db.cursor(_DELIVERIES, key_filter, *ids, prefetch=_DELIVERIES_AT_ONCE)
    )
    async for row in rows:
        # Arrays of unequal length are damage, which must show as signatures that fail.
        batches = zip(row["keys"], row["signatures"], row["sizes"], strict=False)
        members = zip(
            row["meters"], row["times"], row["bodies"] or (), row["brought"] or (), strict=False
        )
        seen = set()
        for key, signature, size in batches:
            own_members = list(islice(members, max(size, 0)))
            if key not in keys:
                continue
            gateway, point = keys[key]
            batch = SignedBatch(gateway, point, signature, [])
            for meter_id, time_us, body, was_brought in own_members:
                batch.readings.append((meters.get(meter_id, ""), time_us, body))
                batch.first.append(was_brought and (meter_id, time_us) not in seen)
                if was_brought:
                    seen.add((meter_id, time_us))
            yield batch
