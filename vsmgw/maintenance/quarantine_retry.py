"""Makes readings of what a meter sent before it had its key, or its energy unit.

The quarantined telegrams that decode now are sent to the running host again, with the meter's own
certificate and a stamp that says when they first came. So each takes the usual path, whichever
store the site has. If the command is killed before it has noted them as recovered, the next retry
gives each the same time again, and the host knows it for a resend.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from vsmgw.formats import FORMATS
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import CURABLE_CAUSES, Decoded, Telegram
from vsmgw.gateway.lmn import replays
from vsmgw.gateway.lmn.replays import Novelty
from vsmgw.maintenance.resending import resend
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.meter_keys import context_of
from vsmgw.site.recovered import Recovered
from vsmgw.storage.journal import Heard, Rejected
from vsmgw.storage.quarantine import ROWS_PER_METER


@dataclass
class Retried:
    """What became of one meter's quarantined telegrams."""

    meter: str
    delivered: int = 0
    repeats: int = 0
    still_refused: int = 0
    # Why the latest of those still gives no reading.
    detail: str = ""

    def refuse(self, detail: str, count: int = 1) -> None:
        self.still_refused += count
        self.detail = detail

    def __str__(self) -> str:
        parts = [f"{self.meter}: {self.delivered} quarantined telegram(s) decoded and delivered"]
        if self.repeats:
            parts.append(f"{self.repeats} left out as repeats")
        if self.delivered + self.repeats + self.still_refused >= ROWS_PER_METER:
            parts.append(f"the quarantine has kept only the latest {ROWS_PER_METER}")
        if self.still_refused:
            parts.append(f"{self.still_refused} still give no reading: {self.detail}")
        return "; ".join(parts)


class _Entry(NamedTuple):
    """An entry of the quarantine, and what it decodes to now."""

    rejected: Rejected
    decoded: Decoded


def retry(site: Site, meter: str | None = None) -> list[Retried]:
    """For one meter, or for each active one. Those with nothing to retry are not in the result."""
    retrier = _Retrier(site)
    by_meter = retrier.entries(meter, CURABLE_CAUSES)
    return [retrier.deliver(name, entries) for name, entries in by_meter.items()]


def retry_new_count(site: Site, meter: str) -> list[Retried]:
    """For a meter that has begun to count anew: its telegrams since, also the replayed ones."""
    retrier = _Retrier(site)
    by_meter = retrier.entries(meter, (*CURABLE_CAUSES, replays.REPLAYED))
    return [retrier.deliver(name, _since_restart(entries)) for name, entries in by_meter.items()]


class _Retrier:
    """Reads a site's quarantine, and delivers from it."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._backend = open_backend(site)
        self._registry = self._backend.newest_registry()
        self._recovered = Recovered(site)

    def entries(self, meter: str | None, causes: Collection[str]) -> dict[str, list[_Entry]]:
        """Oldest first and with the recovered ones, of each active meter that has others too."""
        with self._backend.reader() as reader:
            quarantine = sorted(reader.quarantine(), key=lambda each: each.received_us)
        by_meter: dict[str, list[Rejected]] = {}
        for rejected in quarantine:
            registered = self._registry.meters.get(rejected.meter)
            is_active = registered is not None and not registered.cert.revoked
            if is_active and meter in (None, rejected.meter) and rejected.cause in causes:
                by_meter.setdefault(rejected.meter, []).append(rejected)
        found = {}
        for name, its in by_meter.items():
            if any(each not in self._recovered for each in its):
                context = context_of(self._site, self._registry, name)
                found[name] = [_Entry(each, _decode(each, context)) for each in its]
        return found

    def deliver(self, meter: str, entries: list[_Entry]) -> Retried:
        retried = Retried(meter)
        # The host takes all of these for late, so replays among them must be left out here.
        heard = Heard()
        new = []
        repeats = []
        for rejected, decoded in entries:
            novelties = [_novelty(heard, each, rejected.received_us) for each in decoded.telegrams]
            if rejected in self._recovered:
                continue
            if Novelty.NEW in novelties:
                new.append(rejected)
            elif Novelty.REPLAY in novelties:
                retried.refuse(replays.DETAIL)
            elif novelties:
                repeats.append(rejected)
            elif decoded.problems:
                retried.refuse(decoded.problems[-1].detail)
        delivered = resend(self._site, self._registry, meter, new) if new else []
        retried.delivered = len(delivered)
        if len(delivered) < len(new):
            retried.refuse("the host has quarantined them again", len(new) - len(delivered))
        else:
            retried.repeats = len(repeats)
            delivered += repeats
        self._recovered.add(delivered)
        return retried


def _novelty(heard: Heard, telegram: Telegram, heard_us: int) -> Novelty:
    if telegram.identity is None:
        return Novelty.NEW
    return replays.judge(heard, telegram, heard_us, may_be_late=False)


def _since_restart(entries: list[_Entry]) -> list[_Entry]:
    """From the last one on whose counter has fallen. One before it may be a true replay."""
    start = 0
    previous = 0
    for place, entry in enumerate(entries):
        for telegram in entry.decoded.telegrams:
            if telegram.counter is None:
                continue
            if telegram.counter.value < previous:
                start = place
            previous = telegram.counter.value
    return entries[start:]


def _decode(entry: Rejected, context: MeterContext) -> Decoded:
    for meter_format in FORMATS:
        if entry.topic == meter_format.topic_of(entry.meter):
            return meter_format.decoder.decode_whole(entry.payload, context)
    return Decoded()
