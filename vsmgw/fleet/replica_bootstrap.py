"""Gives a replica a passing site folder, with what it needs from the database to start."""

import asyncio
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.service import lifecycle, logs
from vsmgw.site import CONCENTRATOR, Site, store
from vsmgw.site.layout import Paths
from vsmgw.site.registry import parse_registry, service_name_of
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres import site_files
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.postgres.database import Database, RefusedError

_IN_MEMORY = "/dev/shm"


async def _fetch(database: Database, paths: Paths, service_name: str) -> dict[Path, bytes]:
    try:
        await database.migrate()
        found = (await site_files.fetch(database, service_name))[1]
    except RefusedError as error:
        raise InputError(str(error)) from None
    data = found.get(store.name_of(paths, paths.registry_file)) or b""
    registry = parse_registry(data, "the database's registry")
    if service_name != CONCENTRATOR and service_name not in map(service_name_of, registry.hosts):
        known = ", ".join([*registry.hosts, CONCENTRATOR])
        raise InputError(f"there is no service {service_name!r}: this site has {known}")
    service = service_name if service_name == CONCENTRATOR else registry.find_host(service_name)
    if service != service_name:
        found = (await site_files.fetch(database, service))[1]
    # Signing keys are never written. The service keeps them in memory.
    wanted = (paths.config_file, paths.identity(service), paths.rsa_identity(service))
    named = {paths.root / name: data for name, data in found.items() if data is not None}
    paths.data(service).mkdir(parents=True, exist_ok=True)
    return {
        path: data for path, data in named.items() if path in wanted or path.parent == paths.public
    }


def _fill(access: Access, paths: Paths, service_name: str) -> bool:
    """Waits for the database. Returns False if a signal came first."""
    contents: dict[Path, bytes] = {}

    async def main(stop: asyncio.Event) -> None:
        database = Database(access, 1)
        try:
            found = await lifecycle.when_storage_works(
                lambda: _fetch(database, paths, service_name), stop
            )
        except UnavailableError:
            logs.info("stopped")
            return
        finally:
            await database.close()
        if not stop.is_set():
            contents.update(found)

    lifecycle.run(service_name, main)
    if not contents:
        return False
    # Until the service has its own handler. A container's first process has none by default.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    contents[paths.store_key] = access.key.hex().encode()
    if access.password is not None:
        contents[paths.store_password] = access.password.encode()
    for path, data in contents.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        files.replace(path, data, files.PRIVATE, sync=False)
    return True


@contextmanager
def fetched_site(access: Access, service: str) -> Iterator[Site | None]:
    """None if the replica was stopped while it waited."""
    in_memory = "TMPDIR" not in os.environ and os.access(_IN_MEMORY, os.W_OK)
    # The secret alone says how to reach the database.
    os.environ[store.URL_VARIABLE] = access.url
    for name in (store.PASSWORD_VARIABLE, f"{store.PASSWORD_VARIABLE}_FILE"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory(None, "vsmgw-", _IN_MEMORY if in_memory else None) as root:
        yield Site(root) if _fill(access, Paths(root), service_name_of(service)) else None
