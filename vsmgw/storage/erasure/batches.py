"""Puts stored batches together again, as they were signed."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from vsmgw.protocol import wire
from vsmgw.storage.erasure.tables import Sql, listed, pages
from vsmgw.storage.proofs import KeyCheck, Proof, holds

# A meter's id and a time, and then a variant's id if its bytes are not the first.
Member = tuple[int, ...]

_STORED = """WITH wanted (meter_id, at_us) AS (VALUES {})
    SELECT meter, time_us, delivery, (SELECT stored_us FROM deliveries WHERE id = delivery),
        (SELECT layout FROM layouts WHERE id = readings.layout), numbers
    FROM wanted CROSS JOIN readings WHERE meter = meter_id AND time_us = at_us"""


class DeliveredReading(NamedTuple):
    """`delivery` is the one that brought it, at `stored_us`."""

    delivery: int
    stored_us: int
    body: bytes


def stored_readings(sql: Sql, members: Iterable[Member]) -> dict[Member, DeliveredReading]:
    """By meter and time, those that there are."""
    found: dict[Member, DeliveredReading] = {}
    for page in pages({member[:2] for member in members}):
        rows = sql.rows(_STORED.format(", ".join(map(listed, page))))
        for meter_id, time_us, delivery, stored_us, layout, numbers in rows:
            is_whole = isinstance(layout, bytes) and isinstance(numbers, bytes)
            body = layout + b"|" + numbers if is_whole else b""
            found[meter_id, time_us] = DeliveredReading(delivery, stored_us or 0, body)
    return found


def _by_id(sql: Sql, select: str, ids: Iterable[int]) -> list[Any]:
    rows = []
    for page in pages(set(ids)):
        rows += sql.rows(f"{select} WHERE id IN {listed(page)}")
    return rows


class Batches:
    """Has all that these batches name."""

    def __init__(self, sql: Sql, proofs: Sequence[Proof]) -> None:
        members = [member for proof in proofs for member in proof.members]
        self.readings = stored_readings(sql, members)
        meter_ids = (meter_id for meter_id, *_ in members)
        self._names: dict[int, str] = dict(_by_id(sql, "SELECT id, name FROM meters", meter_ids))
        variant_ids = (id for _, _, *variant in members for id in variant)
        variants = _by_id(sql, "SELECT id, body FROM variants", variant_ids)
        self._variants: dict[int, bytes] = dict(variants)
        keys = _by_id(sql, "SELECT id, gateway, point FROM keys", (each.key for each in proofs))
        self._keys = {id: (gateway, point) for id, gateway, point in keys}

    def gateway_of(self, proof: Proof) -> str:
        gateway, _ = self._keys.get(proof.key, ("", b""))
        return str(gateway)

    def message(self, gateway: str, members: Iterable[Member]) -> bytes:
        """What a gateway signs for these readings."""
        return wire.signed_bytes(gateway, [self._signed(member) for member in members])

    def _signed(self, member: Member) -> wire.Signed:
        meter_id, time_us, *variant = member
        if variant:
            body = self._variants.get(variant[0], b"")
        else:
            reading = self.readings.get(member)
            body = reading.body if reading else b""
        return self._names.get(meter_id, ""), time_us, body

    def is_genuine(self, proof: Proof, is_key_of: KeyCheck) -> bool:
        gateway, point = self._keys.get(proof.key, ("", b""))
        if not is_key_of(gateway, point):
            return False
        return holds(point, proof.signature, self.message(gateway, proof.members))
