"""Moves a stopped site from SQLite to PostgreSQL.

The SQLite files are only read, and vsmgw.toml changes last. So wherever a move is cut off, the
site is whole, and the next move starts afresh.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance import resharding as arrangement
from vsmgw.site import CONCENTRATOR, Site, store
from vsmgw.site.backend import open_backend
from vsmgw.site.registry import Registry, service_name_of
from vsmgw.site.setup import edited
from vsmgw.storage.postgres import move
from vsmgw.storage.postgres.access import split_password
from vsmgw.storage.postgres.database import blocking
from vsmgw.storage.postgres.move_tables import Shard
from vsmgw.storage.sqlite.database import claim, standby_path
from vsmgw.tomlfile import read_text


@contextmanager
def _stopped(site: Site, registry: Registry) -> Iterator[None]:
    """No service can start meanwhile."""

    def running(name: str) -> InputError:
        return InputError(f"{name} is running: stop the site first, with `vsmgw down`")

    with ExitStack() as held:
        for service in (*registry.hosts, CONCENTRATOR):
            path = site.data_file(service)
            try:
                held.enter_context(claim(path))
            except InputError:
                raise running(service) from None
            if files.is_locked(standby_path(path)):
                raise running(f"a standby of {service}")
        if files.is_locked(site.supervisor_pid_file):
            raise running("the supervisor")
        if arrangement.unfinished(site) is not None:
            raise InputError("a move of gateways between hosts was cut off: `vsmgw up` finishes it")
        yield


@contextmanager
def _with_password(site: Site, password: str | None) -> Iterator[None]:
    """A wrong one must not stay behind, where it would count before PGPASSWORD."""
    path = site.store_password
    before = path.read_bytes() if path.exists() else None
    if password is not None:
        files.replace(path, password.encode(), files.PRIVATE)
    try:
        yield
    except VsmgwError:
        if before is None:
            path.unlink(missing_ok=True)
        else:
            files.replace(path, before, files.PRIVATE)
        raise


def _shards(site: Site, registry: Registry) -> Iterator[Shard]:
    for host in registry.hosts:
        others = {name for name, gateway in registry.gateways.items() if gateway.host != host}
        others |= {name for name, meter in registry.meters.items() if meter.gateway in others}
        yield Shard(service_name_of(host), site.data_file(host), others)


def _move(site: Site, url: str, password: str | None, progress: move.Progress) -> dict[str, int]:
    registry, readings = site.registry(), site.data_file(CONCENTRATOR)
    settings = {"url": url, "schema": f"vsmgw_{registry.site}"}
    text, config = edited(read_text(site.config_file), {"store": settings})
    moved = Site(site.root, config)
    with _stopped(site, registry):
        # An earlier key may still guard a schema somewhere.
        if not site.store_key.exists():
            store.prepare(site, registry.site, settings)
        with _with_password(site, password), blocking(store.access(moved), migrate=False) as first:
            first.run(move.begin(first.database))
        with store.connected(moved) as session:
            database, shards = session.database, list(_shards(site, registry))
            digests = session.run(move.copy(database, shards, readings, progress))
            session.run(move.verify(database, digests, readings, progress))
        open_backend(moved).publish(registry, {site.config_file: text.encode()})
        files.replace(site.config_file, text.encode())
    return {name: digest.rows for name, digest in digests.items()}


def move_site(site: Site, given_url: str, progress: move.Progress) -> dict[str, int] | None:
    """Returns the rows of each table, or None if the site was there already."""
    url, password = split_password(given_url)
    if split_password(os.environ.get(store.URL_VARIABLE) or url)[0] != url:
        raise InputError(f"{store.URL_VARIABLE} names another database: unset it")
    with files.lock(site.root / ".lock", wait=True):
        # Another move may have had the lock.
        site, counts = Site(site.root), None
        if not site.on_postgres:
            counts = _move(site, url, password, progress)
        elif site.config.store.url != url:
            raise InputError(f"this site is in {site.config.store.url}: move it on with pg_dump")
        with store.connected(Site(site.root)) as session:
            session.run(move.finish(session.database))
    return counts
