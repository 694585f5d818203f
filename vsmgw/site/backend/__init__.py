"""A site's store behind one interface. `open_backend` alone decides which store that is."""

from vsmgw.site.backend.interface import Backend
from vsmgw.site.layout import Site

__all__ = ["Backend", "open_backend"]


def open_backend(site: Site) -> Backend:
    """It opens no file and no connection, so call it wherever a backend is needed."""
    # A service loads only the store that it uses.
    if site.config.store.url is None:
        from vsmgw.site.backend.sqlite import SqliteBackend

        return SqliteBackend(site)
    from vsmgw.site.backend.postgres import PostgresBackend

    return PostgresBackend(site)
