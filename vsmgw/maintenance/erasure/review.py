"""Finds erasures that are unfinished or have been undone, and records that are forged."""

import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance.erasure import ledger, swap_values
from vsmgw.metering.erasure import Erasure
from vsmgw.metering.times import MAX_US, MIN_US, format_time
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.erasure_keys import verified
from vsmgw.site.registry import Registry
from vsmgw.storage.erasure import records
from vsmgw.storage.erasure.archive import ArchiveEraser
from vsmgw.storage.erasure.journal import JournalEraser
from vsmgw.storage.erasure.records import Record, SignedRecord
from vsmgw.storage.erasure.tables import Counts

_MAX_ALARMS = 20


class Reviewed(NamedTuple):
    """A stored record, and what it says if it is genuine."""

    signed: SignedRecord
    record: Record | None


class Lapse(NamedTuple):
    """Why an erasure is open at one service."""

    erasure: Erasure
    service: str
    cause: str


def meters_by_gateway(registry: Registry, erasures: Sequence[Erasure]) -> dict[str, list[str]]:
    return {erasure.gateway: registry.meters_of(erasure.gateway) for erasure in erasures}


def worded(counts: Counts) -> str:
    return ", ".join(f"{kind}: {count:,}" for kind, count in counts.items()) or "nothing"


def shown_time(time_us: object) -> str:
    """A forged record may have anything for a time."""
    if isinstance(time_us, int) and MIN_US <= time_us <= MAX_US:
        return format_time(time_us)
    return str(time_us)


def command_for(site: Site, erasure: Erasure) -> str:
    options = ["--gateway", erasure.gateway, "--before", format_time(erasure.before_us), "--yes"]
    return shlex.join(["vsmgw", "erase", str(site.root), *options])


class Review:
    """Holds a site's stores against the erasures in force. It writes nothing."""

    def __init__(self, site: Site, gateway: str | None = None) -> None:
        self._site = site
        self._backend = open_backend(site)
        self._registry = site.registry()
        in_force = ledger.in_force(site, self._registry)
        self._erasures = [each for each in in_force.values() if gateway in (None, each.gateway)]
        self._meters = meters_by_gateway(self._registry, self._erasures)

    def records(self) -> list[Reviewed]:
        with self._backend.archive_tables(writable=False) as archive:
            stored = records.load(archive.sql)
        return [Reviewed(each, verified(self._site, self._registry, each)) for each in stored]

    def lapses(self, *, thorough: bool) -> list[Lapse]:
        """Without `thorough`, it goes by markers and records, and reads next to no data."""
        services = [*self._registry.hosts, CONCENTRATOR]
        return [lapse for each in services for lapse in self.lapses_at(each, thorough=thorough)]

    def lapses_at(self, service: str, *, thorough: bool) -> list[Lapse]:
        if not self._erasures:
            return []
        if service == CONCENTRATOR:
            return list(self._archive_lapses(thorough))
        return list(self._journal_lapses(service, thorough))

    def _journal_lapses(self, host: str, thorough: bool) -> Iterator[Lapse]:
        own = [
            each for each in self._erasures if self._registry.gateways[each.gateway].host == host
        ]
        if not own:
            return
        with self._backend.journal_tables(host, writable=False) as journal:
            eraser = JournalEraser(journal, own, self._meters)
            # One pass over the log will do for all, unless it finds something.
            has_any = thorough and bool(eraser.count())
            for erasure in own:
                left = JournalEraser(journal, [erasure], self._meters).count() if has_any else None
                if self._registry.erasure_of(erasure.gateway) != erasure:
                    yield Lapse(erasure, host, "the registry lacks it, so old readings are let in")
                elif swap_values.count(self._registry, erasure):
                    yield Lapse(erasure, host, "the registry has the values of a meter swap")
                elif left:
                    yield Lapse(erasure, host, f"the journal of {host} has data ({worded(left)})")
                elif not eraser.is_marked(erasure):
                    yield Lapse(erasure, host, f"the journal of {host} has not had it")

    def _archive_lapses(self, thorough: bool) -> Iterator[Lapse]:
        finished = {
            (record.gateway, record.before_us)
            for _, record in self.records()
            if record is not None and record.finished
        }
        with self._backend.archive_tables(writable=False) as archive:
            eraser = ArchiveEraser(archive, self._erasures, self._meters)
            for erasure in self._erasures:
                if (thorough or eraser.has_readings(erasure)) and (left := eraser.count(erasure)):
                    cause = f"the concentrator has data ({worded(left)})"
                    yield Lapse(erasure, CONCENTRATOR, cause)
                elif (erasure.gateway, erasure.before_us) not in finished:
                    yield Lapse(erasure, CONCENTRATOR, "the concentrator has no record of its end")

    def problem(self, lapse: Lapse) -> str:
        erasure = lapse.erasure
        return (
            f"the erasure of {erasure.gateway} before {format_time(erasure.before_us)} is "
            f"unfinished or was undone, since {lapse.cause}: unless it is still running, "
            f"run `{command_for(self._site, erasure)}`"
        )

    def problems_at(self, service: str) -> list[str]:
        """For `vsmgw check`, which reports damage by itself."""
        try:
            problems = [self.problem(each) for each in self.lapses_at(service, thorough=True)]
            if service == CONCENTRATOR:
                problems += [
                    f"the record of an erasure of {signed.gateway or 'all'} "
                    f"before {shown_time(signed.before_us)} matches no signature"
                    for signed, record in self.records()
                    if record is None
                ]
        except VsmgwError as error:
            return [f"its erasures cannot be checked: {error}"] if self._erasures else []
        return problems


def alarms(site: Site) -> list[str]:
    """One for each open erasure."""
    try:
        review = Review(site)
        lapses = review.lapses(thorough=False)
    except InputError as error:
        return [str(error)]
    except VsmgwError as error:
        return [f"the erasures cannot be checked: {error}"]
    one_of_each = {lapse.erasure.gateway: lapse for lapse in lapses}
    texts = [review.problem(lapse) for lapse in one_of_each.values()]
    if len(texts) > _MAX_ALARMS:
        more = f"{len(texts) - _MAX_ALARMS} more erasures are open: `vsmgw up` carries all out"
        return [*texts[:_MAX_ALARMS], more]
    return texts
