"""Proves from the stored signatures which gateway sent which readings."""

from collections.abc import Callable, Iterable

import msgspec

from vsmgw.protocol import wire
from vsmgw.storage.reading_store import Query, SignedBatch

# Given a gateway and a public key, says whether the key is or was that gateway's.
KeyCheck = Callable[[str, bytes], bool]


def trust_any_key(_gateway: str, _point: bytes) -> bool:
    """For a check that looks for damage, and not for forgery."""
    return True


class Proof(msgspec.Struct, array_like=True, gc=False):
    """One batch. A member is (meter, time), with a variant's id if its bytes are not the first."""

    key: int
    signature: bytes
    members: list[tuple[int, ...]]


class Proven(msgspec.Struct):
    """How many of one meter's readings a signature covers.

    A reading is unproven if it was changed or added, or shares a batch with one that was.
    """

    gateway: str
    meter: str
    proven: int = 0
    unproven: int = 0
    # The times of the first and the last proven reading.
    first_us: int | None = None
    last_us: int | None = None

    def add_proven(self, time_us: int) -> None:
        self.proven += 1
        self.unproven -= 1
        if self.first_us is None or time_us < self.first_us:
            self.first_us = time_us
        if self.last_us is None or time_us > self.last_us:
            self.last_us = time_us


def holds(point: bytes, signature: bytes, message: bytes) -> bool:
    """Whether the signature is that of the public key `point`."""
    # An export, which verifies nothing, need not wait for this to load.
    from vsmgw.pki import signing

    try:
        return signing.verify(signing.load_public_key(point), signature, message)
    except (ValueError, TypeError):
        return False


class Tally:
    """Counts proven readings. All start as unproven, and each batch proves those it brought."""

    def __init__(self, meters: Iterable[Proven], query: Query, is_key_of: KeyCheck) -> None:
        self._meters = {each.meter: each for each in meters}
        self._query = query
        self._is_key_of = is_key_of

    def _is_in_range(self, time_us: int) -> bool:
        return self._query.from_us <= time_us < self._query.to_us

    def _is_genuine(self, batch: SignedBatch) -> bool:
        if not self._is_key_of(batch.gateway, batch.point):
            return False
        return holds(batch.point, batch.signature, wire.signed_bytes(batch.gateway, batch.readings))

    def add(self, batch: SignedBatch) -> None:
        if not any(
            meter in self._meters and self._is_in_range(time_us)
            for meter, time_us, _ in batch.readings
        ):
            return
        is_genuine = self._is_genuine(batch)
        for (meter, time_us, body), is_first in zip(batch.readings, batch.first, strict=True):
            counts = self._meters.get(meter)
            if counts is None or not self._is_in_range(time_us):
                continue
            if is_genuine and is_first and counts.gateway == batch.gateway:
                counts.add_proven(time_us)
            elif not body:
                # It was signed, and has been deleted.
                counts.unproven += 1
