"""Erases households' data from the concentrator's store, and keeps the rest provable.

Theory of operation

A batch's signature covers all of its readings, so it cannot be verified once one is gone. Nor may
it stay: it would confirm a guess at the erased values. So each batch with an erased reading is
*cut*:

1. Its signature is verified, while all of its readings are still there.
2. If that holds, the gateway's present key signs the survivors as a batch of their own. If it does
   not, they get no signature, and stay unproven.

A reading may be named by several batches, if it was sent again. So all batches are cut before the
first reading is deleted. In between, the readings that are about to go count as unproven.

Each step updates the erasure's signed record in its own transaction.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec

from vsmgw.metering.erasure import Erasure
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.metering.times import MIN_US, now_us, parse_time
from vsmgw.storage.erasure import records, tables
from vsmgw.storage.erasure.batches import Batches, Member
from vsmgw.storage.erasure.records import Record, Signer
from vsmgw.storage.erasure.tables import STEP_ROWS, ArchiveTables, Counts, Progress, Removal
from vsmgw.storage.proofs import KeyCheck, Proof

READINGS = "readings"
RESULTS = "results"

# A delivery may have thousands of readings, so a step ends with the one that passes this.
_STEP_READINGS = 1000
_DELIVERIES_AT_ONCE = 100
_RESULTS_AT_ONCE = 100
_OLD_READINGS = """SELECT time_us, (SELECT stored_us FROM deliveries WHERE id = delivery)
    FROM readings WHERE meter = $1 AND time_us > $2 AND time_us < $3 ORDER BY time_us LIMIT $4"""
_OLD_VARIANTS = """SELECT id, time_us, (
        SELECT stored_us FROM readings JOIN deliveries ON deliveries.id = readings.delivery
        WHERE readings.meter = variants.meter AND readings.time_us = variants.time_us)
    FROM variants WHERE meter = $1 AND time_us < $2"""


class _ResultHead(msgspec.Struct):
    start: str = msgspec.field(name="from")


def begins_before(result: str | bytes, time_us: int) -> bool:
    """Whether a result's period does. False if that cannot be read."""
    try:
        return parse_time(msgspec.json.decode(result, type=_ResultHead).start) < time_us
    except (msgspec.DecodeError, ValueError, TypeError):
        return False


class Account(NamedTuple):
    """One erasure, with its record and its gateway's present key."""

    erasure: Erasure
    record: Record
    signer: Signer


class _Meter(NamedTuple):
    name: str
    erasure: Erasure


class ArchiveEraser:
    """Finds and removes what the concentrator has of some erasures. `meters` has each gateway's."""

    def __init__(
        self,
        archive: ArchiveTables,
        erasures: Sequence[Erasure],
        meters: Mapping[str, Sequence[str]],
    ) -> None:
        self._archive = archive
        self._sql = archive.sql
        self._erasures = erasures
        erasure_of = {meter: each for each in erasures for meter in meters[each.gateway]}
        self._meters = {
            id: _Meter(name, erasure_of[name])
            for id, name in self._sql.rows("SELECT id, name FROM meters")
            if name in erasure_of
        }

    def count(self, erasure: Erasure) -> Counts:
        return tables.counted(self._removals(erasure))

    def has_readings(self, erasure: Erasure) -> bool:
        """A quick look, at the readings alone."""
        return any(self._readings(erasure))

    def erase(self, accounts: Sequence[Account], is_key_of: KeyCheck, progress: Progress) -> Counts:
        """Returns what it has removed. A running concentrator may have added more meanwhile."""
        by_gateway = {account.erasure.gateway: account for account in accounts}
        delivery_ids = self._archive.deliveries_of(self._meters.keys())
        for ids in tables.pages(delivery_ids, _DELIVERIES_AT_ONCE):
            progress(f"Verifying the signatures of delivery {ids[0]:,}")
            while ids:
                with self._sql.transaction():
                    ids = self._cut_some(ids, by_gateway, is_key_of)
        removed = Counts()
        for account in accounts:
            for step in tables.pages(self._removals(account.erasure)):
                removed += self._remove(step, account)
                progress(f"Erased {removed.total():,} entries")
        return removed

    def save(self, account: Account) -> None:
        account.record.made_us = now_us()
        records.save(self._sql, account.record, account.signer)

    def _remove(self, step: Sequence[Removal], account: Account) -> Counts:
        counts = tables.counted(step)
        with self._sql.transaction():
            if counts[RESULTS]:
                self._archive.keep_result_numbers()
            tables.execute(self._sql, step)
            account.record.readings += counts[READINGS]
            account.record.results += counts[RESULTS]
            self.save(account)
        return counts

    def _may_be_taken(self, member: Member) -> bool:
        meter_id, time_us, *_ = member
        meter = self._meters.get(meter_id)
        return meter is not None and meter.erasure.takes(meter.name, time_us, MIN_US)

    def _is_taken(self, member: Member, batches: Batches) -> bool:
        meter_id, time_us, *_ = member
        meter = self._meters.get(meter_id)
        reading = batches.readings.get((meter_id, time_us))
        stored_us = reading.stored_us if reading else 0
        return meter is not None and meter.erasure.takes(meter.name, time_us, stored_us)

    def _is_concerned(self, proof: Proof) -> bool:
        return any(map(self._may_be_taken, proof.members))

    def _cut_some(
        self, ids: list[int], accounts: Mapping[str, Account], is_key_of: KeyCheck
    ) -> list[int]:
        """Cuts the batches of the first of these deliveries. Returns the other ids."""
        deliveries = []
        concerned: list[Proof] = []
        readings = 0
        ids_left: list[int] = []
        for delivery in self._archive.deliveries(ids):
            if readings >= _STEP_READINGS:
                ids_left.append(delivery.id)
            elif own := list(filter(self._is_concerned, delivery.proofs)):
                deliveries.append(delivery)
                concerned += own
                readings += sum(len(proof.members) for proof in own)
        batches = Batches(self._sql, concerned)
        for proof in concerned:
            self._cut(proof, batches, accounts, is_key_of)
        # A delivery stays even without batches, since the head end's progress may name it.
        self._archive.put_proofs(
            {each.id: [proof for proof in each.proofs if proof.members] for each in deliveries}
        )
        return ids_left

    def _cut(
        self, proof: Proof, batches: Batches, accounts: Mapping[str, Account], is_key_of: KeyCheck
    ) -> None:
        """In place."""
        taken = [member for member in proof.members if self._is_taken(member, batches)]
        if not taken:
            return
        meter_id, *_ = taken[0]
        gateway = self._meters[meter_id].erasure.gateway
        account = accounts[gateway]
        is_genuine = batches.gateway_of(proof) == gateway and batches.is_genuine(proof, is_key_of)
        proof.members = [member for member in proof.members if not self._is_taken(member, batches)]
        proof.signature = b""
        if not is_genuine:
            account.record.unproven += len(taken)
            self.save(account)
        elif proof.members:
            proof.key = self._key_id(gateway, account.signer.public)
            proof.signature = account.signer.sign(batches.message(gateway, proof.members))

    def _key_id(self, gateway: str, point: bytes) -> int:
        sql = "INSERT INTO keys (gateway, point) VALUES ($1, $2) ON CONFLICT DO NOTHING"
        self._sql.execute(sql, gateway, point)
        sql = "SELECT id FROM keys WHERE gateway = $1 AND point = $2"
        ((id,),) = self._sql.rows(sql, gateway, point)
        return int(id)

    def _removals(self, erasure: Erasure) -> Iterator[Removal]:
        # A variant's arrival is known only by its reading's.
        yield from self._variants(erasure)
        yield from self._repeats(erasure)
        yield from self._readings(erasure)
        yield from self._results(erasure)
        yield from self._fetched(erasure)

    def _meters_of(self, erasure: Erasure) -> list[tuple[int, str]]:
        return [(id, each.name) for id, each in self._meters.items() if each.erasure == erasure]

    def _readings(self, erasure: Erasure) -> Iterator[Removal]:
        delete = "DELETE FROM readings WHERE meter = $1 AND time_us = $2"
        for id, name in self._meters_of(erasure):
            after_us = MIN_US - 1
            while rows := self._sql.rows(_OLD_READINGS, id, after_us, erasure.before_us, STEP_ROWS):
                for time_us, stored_us in rows:
                    if erasure.takes(name, time_us, stored_us or 0):
                        yield Removal(READINGS, delete, (id, time_us))
                after_us, _ = rows[-1]

    def _variants(self, erasure: Erasure) -> Iterator[Removal]:
        delete = "DELETE FROM variants WHERE id = $1"
        for meter_id, name in self._meters_of(erasure):
            rows = self._sql.rows(_OLD_VARIANTS, meter_id, erasure.before_us)
            for id, time_us, stored_us in rows:
                if erasure.takes(name, time_us, stored_us or 0):
                    yield Removal("variants and conflicts", delete, (id,))

    def _repeats(self, erasure: Erasure) -> Iterator[Removal]:
        """They hold no values, so they are not counted."""
        delete = "DELETE FROM repeats WHERE meter = $1 AND time_us >= $2 AND time_us < $3"
        for id, _ in self._meters_of(erasure):
            yield Removal("repeats", delete, (id, EARLIEST_US, erasure.first_kept_us), amount=0)

    def _results(self, erasure: Erasure) -> Iterator[Removal]:
        sql = "SELECT number, text FROM results WHERE gateway = $1 AND number > $2 ORDER BY number"
        after = 0
        while rows := self._sql.rows(f"{sql} LIMIT {_RESULTS_AT_ONCE}", erasure.gateway, after):
            for number, text in rows:
                if begins_before(text, erasure.before_us):
                    yield Removal(RESULTS, "DELETE FROM results WHERE number = $1", (number,))
            after, _ = rows[-1]

    def _fetched(self, erasure: Erasure) -> Iterator[Removal]:
        sql = "SELECT number FROM commands WHERE gateway = $1 AND data IS NOT NULL"
        update = "UPDATE commands SET data = $1 WHERE number = $2 AND data IS NOT NULL"
        for (number,) in self._sql.rows(sql, erasure.gateway):
            for (data,) in self._sql.rows("SELECT data FROM commands WHERE number = $1", number):
                fetched = msgspec.json.decode(data or b"null")
                kept = erasure.without_erased(fetched)
                if kept != fetched:
                    yield Removal(
                        "answers to commands", update, (msgspec.json.encode(kept), number)
                    )
