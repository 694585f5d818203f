"""Moves within a site's PostgreSQL schema, and its upgrade."""

from collections.abc import Callable, Mapping, Set

from vsmgw.errors import InputError
from vsmgw.site import store
from vsmgw.site.layout import CONCENTRATOR, Paths, Site
from vsmgw.site.registry import Registry, service_name_of
from vsmgw.storage.postgres import membership, transfer
from vsmgw.storage.postgres.database import blocking, opened
from vsmgw.storage.postgres.dump import dump

_DUMP_FILE = "database.dump"


def _check_no_replica_runs(site: Site, but: str | None = None) -> None:
    with blocking(store.access(site)) as session:
        running = session.run(membership.still_running(session.database, but))
    if running:
        first = running[0]
        raise InputError(f"a replica of {first.service_name} runs on {first.name}: stop it")


class PostgresGatewayMover:
    """The `GatewayMover` between shards."""

    copy_takes_records = True

    def __init__(self, site: Site) -> None:
        self._site = site

    def check_stopped(self) -> None:
        _check_no_replica_runs(self._site, but=CONCENTRATOR)

    def copy(self, registry: Registry, source: str, targets: Mapping[str, Set[str]]) -> None:
        shards = {service_name_of(host): gateways for host, gateways in targets.items()}
        moved = [gateway for gateways in targets.values() for gateway in gateways]
        meters = {gateway: registry.meters_of(gateway) for gateway in moved}
        with opened(store.access(self._site)) as session:
            session.run(
                transfer.copy_gateways(
                    session.database, service_name_of(source), shards, meters, [CONCENTRATOR]
                )
            )

    def purge(self, strangers: Mapping[str, Set[str]]) -> None:
        shards = {service_name_of(host): gateways for host, gateways in strangers.items()}
        with opened(store.access(self._site)) as session:
            session.run(transfer.keep_only(session.database, list(shards)))
            for shard, gateways in shards.items():
                session.run(transfer.purge_gateways(session.database, shard, gateways))


class PostgresUpgrader:
    """The `Upgrader` of a site's schema."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def steps_due(self) -> list[str]:
        with blocking(store.access(self._site)) as session:
            return session.run(session.database.breaking_steps_due())

    def check_stopped(self) -> None:
        _check_no_replica_runs(self._site)

    def back_up(self, target: Paths, progress: Callable[[str], None]) -> None:
        access = store.access(self._site)
        progress(f"Dumping {access.description}")
        with blocking(access) as session:
            session.run(dump(access, target.root / _DUMP_FILE))

    def way_back(self, backup: Paths) -> str:
        return (
            f"To go back, drop the schema {self._site.config.store.schema}, "
            f"and give {backup.root / _DUMP_FILE} to pg_restore."
        )

    def apply(self) -> None:
        with blocking(store.access(self._site)) as session:
            session.run(session.database.upgrade_schema())
