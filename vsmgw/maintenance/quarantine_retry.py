"""Makes readings of what a meter sent before it had its key, or its energy unit.

The quarantined telegrams that decode now are sent to the running host again, with the meter's own
certificate and a stamp that says when they first came. So each takes the usual path, whichever
store the site has. If the command is killed before it has noted them as recovered, the next retry
gives each the same time again, and the host knows it for a resend.
"""

from collections.abc import Collection
from dataclasses import dataclass

from vsmgw.formats import FORMATS
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import CURABLE_CAUSES, Decoded, Telegram
from vsmgw.gateway.lmn import replays
from vsmgw.maintenance.resending import resend
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.meter_keys import context_of
from vsmgw.site.recovered import Recovered
from vsmgw.site.registry import Registry
from vsmgw.storage.journal import Heard, Rejected
from vsmgw.storage.quarantine import ROWS_PER_METER

WITH_REPLAYED = (*CURABLE_CAUSES, replays.REPLAYED)


@dataclass
class Retried:
    """What became of one meter's quarantined telegrams."""

    meter: str
    delivered: int = 0
    # Repeats and replays of the delivered ones.
    copies: int = 0
    still_refused: int = 0
    # Why the latest of those still gives no reading.
    detail: str = ""

    def __str__(self) -> str:
        parts = [f"{self.meter}: {self.delivered} quarantined telegram(s) decoded and delivered"]
        if self.copies:
            parts.append(f"{self.copies} left out as copies")
        if self.delivered + self.copies + self.still_refused >= ROWS_PER_METER:
            parts.append(f"the quarantine has kept only the latest {ROWS_PER_METER}")
        if self.still_refused:
            parts.append(f"{self.still_refused} still give no reading: {self.detail}")
        return "; ".join(parts)


def retry(
    site: Site, meter: str | None = None, causes: Collection[str] = CURABLE_CAUSES
) -> list[Retried]:
    """For one meter, or for each active one. Those with nothing to retry are not in the result."""
    backend = open_backend(site)
    registry = backend.newest_registry()
    with backend.reader() as reader:
        entries = sorted(reader.quarantine(), key=lambda entry: entry.received_us)
    recovered = Recovered(site)
    by_meter: dict[str, list[Rejected]] = {}
    for entry in entries:
        registered = registry.meters.get(entry.meter)
        is_active = registered is not None and not registered.cert.revoked
        is_wanted = meter in (None, entry.meter) and entry.cause in causes
        if is_active and is_wanted and entry not in recovered:
            by_meter.setdefault(entry.meter, []).append(entry)
    return [_retry_meter(site, registry, recovered, its) for its in by_meter.values()]


def _retry_meter(
    site: Site, registry: Registry, recovered: Recovered, entries: list[Rejected]
) -> Retried:
    meter = entries[0].meter
    context = context_of(site, registry, meter)
    retried = Retried(meter)
    # The host takes all of these for late, so replays among them must be left out here.
    heard = Heard()
    decodable = []
    copies = []
    for entry in entries:
        decoded = _decode(entry, context)
        new = [each for each in decoded.telegrams if _is_new(heard, each, entry.received_us)]
        if new:
            decodable.append(entry)
        elif decoded.telegrams:
            copies.append(entry)
        elif decoded.problems:
            retried.still_refused += 1
            retried.detail = decoded.problems[-1].detail
    delivered = resend(site, registry, meter, decodable) if decodable else []
    if len(delivered) < len(decodable):
        retried.still_refused += len(decodable) - len(delivered)
        retried.detail = "the host has quarantined them again"
    if delivered:
        recovered.add(delivered + copies)
        retried.delivered = len(delivered)
        retried.copies = len(copies)
    return retried


def _is_new(heard: Heard, telegram: Telegram, heard_us: int) -> bool:
    if telegram.identity is None:
        return True
    return replays.judge(heard, telegram, heard_us, may_be_late=False) is replays.Novelty.NEW


def _decode(entry: Rejected, context: MeterContext) -> Decoded:
    for meter_format in FORMATS:
        if entry.topic == meter_format.topic_of(entry.meter):
            return meter_format.decoder.decode_whole(entry.payload, context)
    return Decoded()
