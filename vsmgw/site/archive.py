"""Opens a site's data for reading, whichever store it is in."""

from collections.abc import Iterator
from contextlib import contextmanager

from vsmgw.site import store
from vsmgw.site.layout import CONCENTRATOR, Site
from vsmgw.storage import journal_tables, reading_tables
from vsmgw.storage.archive import Archive, SqliteArchive


@contextmanager
def open_archive(site: Site) -> Iterator[Archive]:
    if site.on_postgres:
        from vsmgw.storage.postgres.archive import PostgresArchive

        with store.connected(site) as session:
            yield PostgresArchive(session)
    else:
        journals = (site.data(host) / journal_tables.FILE_NAME for host in site.registry().hosts)
        yield SqliteArchive(site.data(CONCENTRATOR) / reading_tables.FILE_NAME, list(journals))
