"""Opens a site's data for reading, whichever store it is in."""

from collections.abc import Iterator
from contextlib import contextmanager

from vsmgw.site import store
from vsmgw.site.layout import CONCENTRATOR, Site
from vsmgw.storage.reader import SqliteStoreReader, StoreReader
from vsmgw.storage.sqlite import journal_tables, reading_tables


@contextmanager
def open_archive(site: Site) -> Iterator[StoreReader]:
    if site.on_postgres:
        from vsmgw.storage.postgres.reader import PostgresStoreReader

        with store.connected(site) as session:
            yield PostgresStoreReader(session)
    else:
        journals = (site.data(host) / journal_tables.FILE_NAME for host in site.registry().hosts)
        yield SqliteStoreReader(site.data(CONCENTRATOR) / reading_tables.FILE_NAME, list(journals))
