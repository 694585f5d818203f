"""What the experiments do to a site's data themselves, in either store."""

import shutil
from collections.abc import Iterator

from loadtests.load.series import Series
from vsmgw.fleet.fleet import Fleet, store_path
from vsmgw.site import store
from vsmgw.site.archive import open_archive
from vsmgw.site.registry import service_name_of
from vsmgw.storage.journal import Entry
from vsmgw.storage.sqlite import journal_tables
from vsmgw.storage.sqlite.database import read_only
from vsmgw.storage.sqlite.journal_tables import Row

_PAGE = 20_000


def store_bytes(fleet: Fleet) -> int:
    with open_archive(fleet.site) as archive:
        return archive.size_bytes()


def _rows_in_sqlite(fleet: Fleet, host: str) -> Iterator[Row]:
    with read_only(store_path(fleet.site, host), journal_tables.VERSION) as db:
        assert db is not None
        (cursor,) = db.execute("SELECT coalesce(min(seq), 0) FROM cursors").fetchone()
        yield from journal_tables.rows_after(db, cursor)


def _rows_in_postgres(fleet: Fleet, host: str) -> Iterator[Row]:
    from vsmgw.storage.postgres.journal_rows import page_after

    with store.connected(fleet.site) as session:
        database, shard = session.database, service_name_of(host)
        sql = "SELECT coalesce(min(seq), 0) FROM cursors WHERE shard = $1"
        after = session.run(database.value(sql, shard))
        while rows := session.run(page_after(database, shard, after, _PAGE))[2]:
            yield from rows
            after = rows[-1].seq


def journalled(fleet: Fleet, series: Series) -> Iterator[Entry]:
    """Those of the series that the hosts have yet to forward."""
    rows_of = _rows_in_postgres if fleet.site.on_postgres else _rows_in_sqlite
    for host in fleet.registry.hosts:
        for row in rows_of(fleet, host):
            yield from (entry for entry in row.entries() if entry[2] >= series.start_us)


def wipe(fleet: Fleet) -> None:
    """Leaves a stopped site its identities and nothing else."""
    site = fleet.site
    if site.on_postgres:
        store.drop(site)
        store.publish(site, site.registry(), {}, create=True)
    for service in fleet.service_names.values():
        shutil.rmtree(site.data(service))
        site.data(service).mkdir(mode=0o700)
