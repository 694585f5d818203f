"""Plans an erasure, and carries erasures out."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from vsmgw.errors import InputError, VsmgwError
from vsmgw.gateway.profiles.entered import tenant_change_key
from vsmgw.maintenance.erasure import ledger, swap_values
from vsmgw.maintenance.erasure.review import Review, command_for, meters_by_gateway, worded
from vsmgw.metering.erasure import OPENING_US, Erasure, openings
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.metering.times import format_local, now_us
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import load_zone
from vsmgw.site.erasure_keys import gateway_signer, verified
from vsmgw.site.locks import ServiceLock, hold_site
from vsmgw.site.provisioning import Provisioner, newest_registry
from vsmgw.site.registry import Registry
from vsmgw.storage.erasure import records
from vsmgw.storage.erasure.archive import Account, ArchiveEraser
from vsmgw.storage.erasure.journal import JournalEraser
from vsmgw.storage.erasure.records import Record
from vsmgw.storage.erasure.tables import ArchiveTables, Counts, Progress, Sql
from vsmgw.storage.reading_store import Query

# A service looks at the registry four times a second, and then ends the work it has under way.
FOLLOW_S = 1.0
_MAX_PASSES = 5
_TENANT_CHANGE_WAIT_S = 30
_POLL_S = 0.2
_REGISTRY = "registry"
_SWAPS = "swaps' values"


class Outcome(NamedTuple):
    """What was erased, by service or from the registry, and what the user should know about it."""

    counts: dict[str, Counts]
    notices: list[str]


def plan(site: Site, gateway: str, before_us: int) -> Erasure:
    """An earlier erasure that reaches as far or further is given in its place."""
    registry = newest_registry(site)
    if gateway not in registry.gateways:
        raise InputError(f"this site has no gateway {gateway!r}; see `vsmgw gateways list`")
    before = format_local(before_us, load_zone(site.config.gateway.timezone))
    if before_us > now_us():
        raise InputError(f"{before} is in the future, and only the past is erased")
    if before_us <= EARLIEST_US:
        raise InputError(f"{before} is before any meter's time: give a later one")
    earlier = ledger.in_force(site, registry).get(gateway)
    if earlier is not None and earlier.before_us >= before_us:
        return earlier
    _await_tenant_change(site, registry, gateway, before_us)
    tenant_changes_us = registry.gateways[gateway].tenant_changes_us
    if before_us % QUARTER_US and before_us not in tenant_changes_us:
        # No bill opens at such a time.
        return Erasure(gateway, before_us)
    return Erasure(gateway, before_us, _openings(site, registry, gateway, before_us))


def is_running(site: Site, registry: Registry) -> bool:
    services = (*registry.hosts, CONCENTRATOR)
    is_running_here = any(ServiceLock(site, each).is_held() for each in services)
    return is_running_here or bool(open_backend(site).replicas())


def _await_tenant_change(site: Site, registry: Registry, name: str, before_us: int) -> None:
    """The host splits an issued result between the tenants, which it cannot once that is gone."""
    gateway = registry.gateways[name]
    if not gateway.tenant_changes_us:
        return
    key = tenant_change_key(gateway.tenancies()[-1])
    done = "SELECT true FROM documents WHERE kind = 'entered' AND gateway = $1 AND key = $2"
    wait_s = _TENANT_CHANGE_WAIT_S if is_running(site, registry) else 0
    deadline = time.monotonic() + wait_s
    with open_backend(site).journal_tables(gateway.host, writable=False) as journal:
        issued = f"SELECT true FROM {journal.results_table} WHERE gateway = $1 AND start_us < $2"
        if not journal.sql.rows(f"{issued} LIMIT 1", name, before_us):
            return
        while not journal.sql.rows(done, name, key):
            if time.monotonic() >= deadline:
                raise VsmgwError(
                    f"nothing was erased: {gateway.host} has yet to split the results of {name} at "
                    "its tenant change; let the site run, and try again"
                )
            time.sleep(_POLL_S)


def _openings(site: Site, registry: Registry, gateway: str, before_us: int) -> dict[str, list[int]]:
    backend = open_backend(site)
    from_us = before_us - OPENING_US
    # The journal first: whatever it has dropped by then is at the concentrator.
    with backend.journal_tables(registry.gateways[gateway].host, writable=False) as journal:
        entries = list(JournalEraser(journal, [], {}).readings_between(gateway, from_us, before_us))
    with backend.reader() as reader:
        entries += reader.readings(Query(gateway=gateway, from_us=from_us, to_us=before_us + 1))
    return openings(((meter, time_us, body) for _, meter, time_us, body in entries), before_us)


def preview(site: Site, erasure: Erasure) -> dict[str, Counts]:
    """What would go, by service."""
    backend = open_backend(site)
    registry = site.registry()
    meters = meters_by_gateway(registry, [erasure])
    host = registry.gateways[erasure.gateway].host
    with backend.journal_tables(host, writable=False) as journal:
        counts = {host: JournalEraser(journal, [erasure], meters).count()}
    with backend.archive_tables(writable=False) as archive:
        counts[CONCENTRATOR] = ArchiveEraser(archive, [erasure], meters).count(erasure)
    if swaps := swap_values.count(registry, erasure):
        counts[_REGISTRY] = Counts({_SWAPS: swaps})
    return counts


def erase(site: Site, erasures: Sequence[Erasure], progress: Progress) -> Outcome:
    """Raises VsmgwError if anything is still to be done. Calling it again goes on with that."""
    with hold_site(site):
        job = _Job(site, erasures, progress)
        try:
            return job.run()
        except VsmgwError as error:
            again = command_for(site, erasures[0])
            raise VsmgwError(f"the erasure is unfinished: {error}; then run `{again}`") from None


def erase_again(site: Site, say: Callable[[str], None]) -> None:
    """Carries out the erasures that are open, as after a restore."""
    lapses = Review(site).lapses(thorough=False)
    erasures = list({lapse.erasure.gateway: lapse.erasure for lapse in lapses}.values())
    if not erasures:
        return
    say(f"Carrying out {len(erasures)} erasure(s) again")
    outcome = erase(site, erasures, lambda _: None)
    zone = load_zone(site.config.gateway.timezone)
    for erasure in erasures:
        before = format_local(erasure.before_us, zone)
        say(f"Erased again: the data of {erasure.gateway} before {before}.")
    for notice in outcome.notices:
        say(f"Note: {notice}.")


class _Job:
    """Carries out some erasures together. The site is held meanwhile, so no gateway moves."""

    def __init__(self, site: Site, erasures: Sequence[Erasure], progress: Progress) -> None:
        self._site = site
        self._backend = open_backend(site)
        self._registry = self._backend.newest_registry()
        self._progress = progress
        # Another command may have gone further since these were planned.
        in_force = ledger.in_force(site, self._registry)
        self._erasures = [_further(in_force.get(each.gateway, each), each) for each in erasures]
        self._meters = meters_by_gateway(self._registry, self._erasures)
        self._signers = {
            each.gateway: gateway_signer(site, self._registry, each.gateway) for each in erasures
        }
        self._counts: dict[str, Counts] = {}
        self._notices: list[str] = []

    def run(self) -> Outcome:
        self._put_in_force()
        # A resharding that was cut off leaves copies on other hosts. They come last, since on
        # PostgreSQL most tables are shared, and their rows count for the first host to look.
        owners = [self._registry.gateways[each.gateway].host for each in self._erasures]
        for host in dict.fromkeys([*owners, *self._registry.hosts]):
            self._erase_journal(host)
        self._erase_archive()
        self._notices += [
            f"{path} is a copy that was not erased: delete it"
            for path in self._backend.leftover_copies()
        ]
        return Outcome(self._counts, list(dict.fromkeys(self._notices)))

    def _put_in_force(self) -> None:
        ledger.enter(self._site, self._erasures)
        for erasure in self._erasures:
            gateway = self._registry.gateways[erasure.gateway]
            gateway.erased_before_us = erasure.before_us
            gateway.openings_us = erasure.openings_us
            self._erase_swap_values(erasure)
        # That also rewrites the second copy of the swaps.
        Provisioner(self._site, self._registry).save()
        if is_running(self._site, self._registry):
            time.sleep(FOLLOW_S)

    def _erase_swap_values(self, erasure: Erasure) -> None:
        if swaps := swap_values.count(self._registry, erasure):
            swap_values.erase(self._registry, erasure)
            self._counts.setdefault(_REGISTRY, Counts())[_SWAPS] += swaps
            self._notices.append(
                f"the calibration log of {erasure.gateway} is sealed, "
                "and keeps the values in its lines about meter swaps"
            )

    def _until_nothing_is_left(self, service: str, erase_once: Callable[[], Counts]) -> Counts:
        total = Counts()
        for _ in range(_MAX_PASSES):
            removed = erase_once()
            if not removed:
                return total
            total += removed
        raise VsmgwError(f"{service} keeps storing erased data ({worded(removed)}): restart it")

    def _erase_journal(self, host: str) -> None:
        own = [
            each for each in self._erasures if self._registry.gateways[each.gateway].host == host
        ]
        if not own:
            with self._backend.journal_tables(host, writable=False) as journal:
                if not JournalEraser(journal, self._erasures, self._meters).count():
                    return
        with self._backend.journal_tables(host, writable=True) as journal:
            eraser = JournalEraser(journal, self._erasures, self._meters)
            for erasure in own:
                eraser.announce(erasure)
            removed = self._until_nothing_is_left(host, lambda: eraser.erase(self._progress))
            self._counts[host] = removed
            self._scrub(host, journal.sql)
            for erasure in own:
                eraser.mark(erasure)

    def _erase_archive(self) -> None:
        with self._backend.archive_tables(writable=True) as archive:
            eraser = ArchiveEraser(archive, self._erasures, self._meters)
            accounts = self._accounts(archive)
            self._counts[CONCENTRATOR] = self._until_nothing_is_left(
                CONCENTRATOR,
                lambda: eraser.erase(accounts, self._registry.is_key_of, self._progress),
            )
            self._scrub(CONCENTRATOR, archive.sql)
            for account in accounts:
                account.record.finished = True
                with archive.sql.transaction():
                    eraser.save(account)
                if account.record.unproven:
                    self._notices.append(
                        f"{account.record.unproven:,} of the erased readings of "
                        f"{account.erasure.gateway} matched no signature, as its record says"
                    )

    def _scrub(self, service: str, sql: Sql) -> None:
        self._progress(f"Clearing the files of {service}")
        if notice := sql.scrub():
            self._notices.append(notice)

    def _accounts(self, archive: ArchiveTables) -> list[Account]:
        """A genuine record of the same erasure is continued."""
        stored = {(each.gateway, each.before_us): each for each in records.load(archive.sql)}
        accounts = []
        for erasure in self._erasures:
            signed = stored.get((erasure.gateway, erasure.before_us))
            record = verified(self._site, self._registry, signed) if signed else None
            if record is None:
                record = Record(
                    version=records.VERSION,
                    site=self._registry.site,
                    kind="erasure",
                    gateway=erasure.gateway,
                    before_us=erasure.before_us,
                    made_us=now_us(),
                    openings_us=erasure.openings_us,
                )
            record.finished = False
            accounts.append(Account(erasure, record, self._signers[erasure.gateway]))
        return accounts


def _further(one: Erasure, other: Erasure) -> Erasure:
    return other if other.before_us > one.before_us else one
