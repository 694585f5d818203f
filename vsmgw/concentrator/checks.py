"""Whether a batch is what it claims to be. Revoking does not undo what was accepted before."""

import asyncio
import os
import time
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import msgspec

from vsmgw.metering import body, obis
from vsmgw.metering.reading import MAX_VALUES
from vsmgw.pki import signing
from vsmgw.protocol import wire
from vsmgw.site.registry import MAX_METERS, Registry

CAUSES = ("unknown_gateway", "not_owner", "bad_signature", "foreign_meter", "bad_reading", "erased")

# Checking on the event loop yields this often, so that a large request holds up no other.
_SLICE_S = 0.005
# Verifying a signature lets go of the interpreter's lock, so threads pay for this many batches.
MANY_BATCHES = 200
_THREADS = min(os.cpu_count() or 1, 4)

_public_key = lru_cache(MAX_METERS)(signing.load_public_key)


@lru_cache(1024)
def _columns(layout: bytes) -> int:
    """How many values a layout has. Raises ValueError for a bad one."""
    codes = [column.split("=") for column in layout.decode().split(",")]
    if len({obis.normalize(code) for code, _ in codes}) != len(codes) or len(codes) > MAX_VALUES:
        raise ValueError("a layout repeats a code or is too long")
    return len(codes)


async def objections(
    registry: Registry, host: str, batches: Sequence[wire.Batch]
) -> list[str | None]:
    """The `objection` to each."""
    if len(batches) >= MANY_BATCHES:
        return await _objections_in_threads(registry, host, batches)
    causes = []
    yield_at = time.monotonic() + _SLICE_S
    for batch in batches:
        causes.append(objection(registry, host, batch))
        if time.monotonic() > yield_at:
            await asyncio.sleep(0)
            yield_at = time.monotonic() + _SLICE_S
    return causes


async def _objections_in_threads(
    registry: Registry, host: str, batches: Sequence[wire.Batch]
) -> list[str | None]:
    def check(part: Sequence[wire.Batch]) -> list[str | None]:
        return [objection(registry, host, batch) for batch in part]

    size = len(batches) // _THREADS + 1
    parts = [batches[start : start + size] for start in range(0, len(batches), size)]
    causes = await asyncio.gather(*(asyncio.to_thread(check, part) for part in parts))
    return list(chain.from_iterable(causes))


def objection(registry: Registry, host: str, batch: wire.Batch) -> str | None:
    """Why the batch is refused, as one of CAUSES, if it is."""
    gateway = registry.gateways.get(batch.gateway)
    if gateway is None:
        return "unknown_gateway"
    if gateway.host != host:
        return "not_owner"
    signed = wire.signed_bytes(batch.gateway, batch.readings)
    if batch.key >= len(gateway.keys):
        return "bad_signature"
    if not signing.verify(_public_key(gateway.keys[batch.key]), batch.signature, signed):
        return "bad_signature"
    for name in {name for name, _, _ in batch.readings}:
        meter = registry.meters.get(name)
        if meter is None or meter.gateway != batch.gateway:
            return "foreign_meter"
    try:
        for _, _, data in batch.readings:
            layout, _, rest = data.partition(b"|")
            body.check(rest, _columns(layout))
    except (ValueError, msgspec.DecodeError, RecursionError):
        return "bad_reading"
    # Its signature would not hold without them. The host leaves them out when it tries again.
    erasure = registry.erasure_of(batch.gateway)
    if erasure and any(erasure.covers(meter, time_us) for meter, time_us, _ in batch.readings):
        return "erased"
    return None
