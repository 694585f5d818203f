"""Whether a batch is what it claims to be. Revoking does not undo what was accepted before."""

from functools import lru_cache

import msgspec

from vsmgw.metering import body, obis
from vsmgw.metering.reading import MAX_VALUES
from vsmgw.pki import signing
from vsmgw.protocol import wire
from vsmgw.site.registry import MAX_METERS, Registry

CAUSES = ("unknown_gateway", "not_owner", "bad_signature", "foreign_meter", "bad_reading", "erased")

_public_key = lru_cache(MAX_METERS)(signing.load_public_key)


@lru_cache(1024)
def _columns(layout: bytes) -> int:
    """How many values a layout has. Raises ValueError for a bad one."""
    codes = [column.split("=") for column in layout.decode().split(",")]
    if len({obis.normalize(code) for code, _ in codes}) != len(codes) or len(codes) > MAX_VALUES:
        raise ValueError("a layout repeats a code or is too long")
    return len(codes)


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
