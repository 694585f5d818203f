"""The steps of a move, from the check that the site is stopped to the change of its settings."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance import resharding
from vsmgw.maintenance.move_to_postgres import copying
from vsmgw.maintenance.move_to_postgres.tables import Shard
from vsmgw.site import CONCENTRATOR, Site, store, store_files
from vsmgw.site.backend import open_backend
from vsmgw.site.locks import hold_site, keep_stopped
from vsmgw.site.registry import Registry, service_name_of
from vsmgw.site.setup import edited
from vsmgw.storage.postgres.access import shown, split_password
from vsmgw.storage.postgres.database import blocking, opened
from vsmgw.tomlfile import read_text


@contextmanager
def _trying_password(site: Site, password: str | None) -> Iterator[None]:
    """Saves the password. A wrong one must not stay behind, where it would hide PGPASSWORD."""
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
        gateways = {name for name, gateway in registry.gateways.items() if gateway.host != host}
        meters = {name for name, meter in registry.meters.items() if meter.gateway in gateways}
        yield Shard(service_name_of(host), site.data_file(host), strangers=gateways | meters)


def _move(site: Site, url: str, password: str | None, progress: copying.Progress) -> dict[str, int]:
    registry = site.registry()
    readings = site.data_file(CONCENTRATOR)
    settings = {"url": url, "schema": store.schema_of(registry.site)}
    new_text, new_config = edited(read_text(site.config_file), {"store": settings})
    moved = Site(site.root, new_config)
    with keep_stopped(site):
        if resharding.unfinished(site) is not None:
            raise InputError("a move of gateways between hosts was cut off: `vsmgw up` finishes it")
        # An earlier key may still guard a schema somewhere.
        if not site.store_key.exists():
            store.prepare(site, registry.site, settings)
        with _trying_password(site, password), blocking(store.access(moved)) as session:
            session.run(copying.begin(session.database))
        with opened(store.access(moved)) as session:
            shards = list(_shards(site, registry))
            copied = session.run(copying.copy(session.database, shards, readings, progress))
            session.run(copying.verify(session.database, copied, readings, progress))
        open_backend(moved).publish(registry, {site.config_file: new_text.encode()})
        files.replace(site.config_file, new_text.encode())
    return {table.name: digest.rows for table, digest in copied}


def move_site(site: Site, given_url: str, progress: copying.Progress) -> dict[str, int] | None:
    """Returns how many rows each table got, or None if the site was there already."""
    url, password = split_password(given_url)
    overriding_url, _ = split_password(os.environ.get(store.URL_VARIABLE) or url)
    if overriding_url != url:
        raise InputError(f"{store.URL_VARIABLE} names another database: unset it")
    url = store_files.anchored(url, Path.cwd())
    with hold_site(site):
        # Another move may have had the lock, so read the settings again.
        site = Site(site.root)
        present_url = site.config.store.url
        if present_url is not None and present_url != url:
            raise InputError(f"this site is in {shown(present_url)}: move it on with pg_dump")
        counts = None if present_url else _move(site, url, password, progress)
        with opened(store.access(Site(site.root))) as session:
            session.run(copying.finish(session.database))
    return counts
