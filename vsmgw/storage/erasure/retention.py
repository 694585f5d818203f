"""Deletes the concentrator's old readings, batch by batch.

Theory of operation

The concentrator has no gateway's key, so it cannot sign what is left of a batch. It deletes only
whole batches, each with its signature. A batch is old once both the concentrator's clock and the
meters' say so: it was stored before the *horizon*, and no reading in it bears a later time.

A reading that was sent again is also named by a later batch, whose signature needs it. The table
`repeats` lists such members, and every delivery is searched for them once. A reading with a repeat
is not deleted but handed over to that delivery, and goes with it.

Requests may commit out of order, so the saved progress of that search stays a little behind. A
step that deletes holds new requests back, and first searches whatever has come since.
"""

from collections.abc import Callable, Sequence
from itertools import takewhile
from statistics import median_low
from typing import NamedTuple

from vsmgw.metering.periods import DAY_US, MINUTE_US
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.storage.erasure import records
from vsmgw.storage.erasure.batches import Batches, Member, stored_readings
from vsmgw.storage.erasure.records import WHOLE_SITE, Record, Signer
from vsmgw.storage.erasure.tables import ArchiveTables, Delivery, listed, pages
from vsmgw.storage.proofs import KeyCheck, Proof

# A step ends with the delivery or batch that passes this. A signature costs as much as 10 readings.
_STEP_READINGS = 2000
_READINGS_PER_SIGNATURE = 10
_DELIVERIES_AT_ONCE = 20
# How far past the oldest delivery old ones are looked for, since a clock may have been wrong.
_LOOK_AHEAD_DELIVERIES = 10_000
_WITNESS_DELIVERIES = 200
# No request takes this long, so by then all deliveries with a lower id have been committed.
_SETTLED_US = 2 * MINUTE_US


class Policy(NamedTuple):
    """What one round may delete, and how it accounts for that."""

    horizon_us: int
    now_us: int
    has_head_end: bool
    is_key_of: KeyCheck
    # Gives the stored record if it is genuine, or else a new one.
    record: Callable[[], Record]
    signer: Signer


class Retainer:
    """Takes the steps of retention. Each is short, and can be repeated."""

    def __init__(self, archive: ArchiveTables) -> None:
        self._archive = archive
        self._sql = archive.sql
        # In this round, all old batches up to this delivery have been deleted.
        self._done_upto = 0
        # The deliveries past the saved progress that this round has searched for repeats.
        self._searched: set[int] = set()

    def meters_time_us(self) -> int | None:
        """A time that has come by most of the meters which have lately sent."""
        sql = f"SELECT id FROM deliveries ORDER BY id DESC LIMIT {_WITNESS_DELIVERIES}"
        newest_us: dict[int, int] = {}
        for ids in pages((id for (id,) in self._sql.rows(sql)), _DELIVERIES_AT_ONCE):
            for delivery in self._archive.deliveries(ids):
                for meter_id, time_us, *_ in _members(delivery):
                    if time_us >= newest_us.get(meter_id, EARLIEST_US):
                        newest_us[meter_id] = time_us
        return median_low(newest_us.values()) if newest_us else None

    def believed_us(self) -> int | None:
        """The latest time that a round has gone by."""
        ((believed_us,),) = self._sql.rows("SELECT believed_us FROM retention")
        return int(believed_us) if believed_us else None

    def believe(self, time_us: int) -> None:
        with self._sql.transaction():
            sql = "UPDATE retention SET believed_us = $1 WHERE believed_us < $1"
            self._sql.execute(sql, time_us)

    def step(self, policy: Policy) -> int | None:
        """Returns how many readings it has deleted, or None if the round is over."""
        if unsearched := self._unsearched(policy.now_us):
            self._search(unsearched[:_DELIVERIES_AT_ONCE])
            if len(unsearched) > _DELIVERIES_AT_ONCE:
                return 0
        ids = self._old_deliveries(policy.horizon_us)
        if not ids:
            return None
        with self._sql.transaction():
            self._archive.hold_back_deliveries()
            sql = "SELECT id FROM deliveries WHERE id > (SELECT searched FROM retention)"
            newest = [id for (id,) in self._sql.rows(sql) if id not in self._searched]
            self._note_repeats(newest)
            deleted = self._delete_some(ids, policy)
        self._searched.update(newest)
        return deleted

    def _unsearched(self, now_us: int) -> list[int]:
        """Some deliveries that have yet to be searched. It saves how far that is done for good."""
        ((after,),) = self._sql.rows("SELECT searched FROM retention")
        sql = "SELECT id, stored_us FROM deliveries WHERE id > $1 ORDER BY id LIMIT $2"
        rows = self._sql.rows(sql, after, len(self._searched) + _DELIVERIES_AT_ONCE + 1)
        searched = takewhile(lambda row: row[0] in self._searched, rows)
        settled = [id for id, stored_us in searched if abs(now_us - stored_us) > _SETTLED_US]
        if settled:
            with self._sql.transaction():
                sql = "UPDATE retention SET searched = $1 WHERE searched < $1"
                self._sql.execute(sql, settled[-1])
        unsearched = [id for id, _ in rows if id not in self._searched]
        after = max(settled, default=after)
        self._searched = {id for id in self._searched if id > after}
        return unsearched

    def _search(self, ids: Sequence[int]) -> None:
        """Few deliveries have any repeat, and only those hold up the intake."""
        for delivery in self._archive.deliveries(ids):
            if self._repeats(delivery):
                with self._sql.transaction():
                    self._note_repeats([delivery.id])
        self._searched.update(ids)

    def _repeats(self, delivery: Delivery) -> list[Member]:
        members = _members(delivery)
        readings = stored_readings(self._sql, members)
        brought = {member for member, each in readings.items() if each.delivery == delivery.id}
        return [(*_repeat_key(member), delivery.id) for member in members if member not in brought]

    def _note_repeats(self, ids: Sequence[int]) -> None:
        sql = """INSERT INTO repeats (meter, time_us, variant, delivery) VALUES ($1, $2, $3, $4)
            ON CONFLICT DO NOTHING"""
        for delivery in self._archive.deliveries(ids):
            self._sql.execute_many(sql, self._repeats(delivery))

    def _old_deliveries(self, horizon_us: int) -> list[int]:
        sql = f"""SELECT id FROM deliveries WHERE id > $1 AND stored_us < $2
            AND id <= (SELECT min(id) FROM deliveries WHERE id > $1) + {_LOOK_AHEAD_DELIVERIES}
            ORDER BY id LIMIT {_DELIVERIES_AT_ONCE}"""
        return [id for (id,) in self._sql.rows(sql, self._done_upto, horizon_us)]

    def _delete_some(self, ids: list[int], policy: Policy) -> int:
        record = policy.record()
        readings_before = record.readings
        unsent = self._archive.unsent(ids) if policy.has_head_end else set()
        room = _STEP_READINGS
        for delivery in self._archive.deliveries([id for id in ids if id not in unsent]):
            old = []
            kept = []
            for proof in delivery.proofs:
                if room > 0 and _is_old(proof, policy):
                    old.append(proof)
                    room -= len(proof.members) + _READINGS_PER_SIGNATURE
                else:
                    kept.append(proof)
            self._delete_batches(delivery.id, old, record, policy.is_key_of)
            if old:
                self._archive.put_proofs({delivery.id: kept})
            if not kept:
                self._archive.drop_delivery(delivery.id)
            if room <= 0:
                self._done_upto = delivery.id - 1
                break
        else:
            self._done_upto = ids[-1]
        if room < _STEP_READINGS:
            self._save(record, policy)
        return record.readings - readings_before

    def _delete_batches(
        self, delivery: int, proofs: Sequence[Proof], record: Record, is_key_of: KeyCheck
    ) -> None:
        batches = Batches(self._sql, proofs)
        for proof in proofs:
            if not batches.is_genuine(proof, is_key_of):
                record.unproven += len(proof.members)
        members = {member for proof in proofs for member in proof.members}
        heirs = self._heirs(delivery, members)
        readings = []
        variants = []
        handed_over = []
        for member in members:
            _, _, *variant = member
            heir = heirs.get(_repeat_key(member))
            reading = batches.readings.get(member)
            if variant and heir is None:
                variants.append(variant)
            elif reading and reading.delivery == delivery:
                if heir is None:
                    readings.append(member)
                else:
                    handed_over.append((*member, heir))
        one_reading = "meter = $1 AND time_us = $2"
        self._sql.execute_many(f"DELETE FROM readings WHERE {one_reading}", readings)
        sql = f"UPDATE readings SET delivery = $3 WHERE {one_reading}"
        self._sql.execute_many(sql, handed_over)
        self._sql.execute_many("DELETE FROM variants WHERE id = $1", variants)
        record.readings += len(readings)

    def _heirs(self, delivery: int, members: set[Member]) -> dict[Member, int]:
        """Takes this delivery's repeats of these members away, and gives another's of each."""
        keys = {_repeat_key(member) for member in members}
        heirs: dict[Member, int] = {}
        own = []
        for page in pages(keys):
            sql = f"""WITH wanted (meter_id, at_us, variant_id)
                AS (VALUES {", ".join(map(listed, page))})
                SELECT meter, time_us, variant, delivery FROM wanted CROSS JOIN repeats
                WHERE meter = meter_id AND time_us = at_us AND variant = variant_id
                ORDER BY delivery"""
            for *key, repeater in self._sql.rows(sql):
                if repeater == delivery:
                    own.append((*key, delivery))
                else:
                    heirs.setdefault(tuple(key), repeater)
        sql = """DELETE FROM repeats
            WHERE meter = $1 AND time_us = $2 AND variant = $3 AND delivery = $4"""
        self._sql.execute_many(sql, own)
        return heirs

    def _save(self, record: Record, policy: Policy) -> None:
        """There is only ever one record, which sums up all rounds."""
        sql = "DELETE FROM erasures WHERE gateway = $1 AND before_us = $2"
        self._sql.execute(sql, WHOLE_SITE, record.before_us)
        record.before_us = max(record.before_us, policy.horizon_us)
        record.made_us = policy.now_us
        record.finished = True
        records.save(self._sql, record, policy.signer)


def _members(delivery: Delivery) -> list[Member]:
    return [member for proof in delivery.proofs for member in proof.members]


def _repeat_key(member: Member) -> Member:
    """With 0 where it names no variant."""
    meter_id, time_us, *variant = member
    return (meter_id, time_us, variant[0] if variant else 0)


def _is_old(proof: Proof, policy: Policy) -> bool:
    """A time that has yet to come is from a wrong clock, and says nothing."""
    return not any(
        policy.horizon_us <= time_us < policy.now_us + DAY_US for _, time_us, *_ in proof.members
    )
