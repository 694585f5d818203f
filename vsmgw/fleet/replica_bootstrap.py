"""Gives a replica a temporary site folder, filled from the database with what it needs."""

import asyncio
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.fleet.cluster_hosting import ON_CLUSTER
from vsmgw.service import lifecycle, logs
from vsmgw.site import Site, store, store_files
from vsmgw.site.backend.postgres_files import fetch_start_files
from vsmgw.site.layout import Paths
from vsmgw.site.registry import service_name_of
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres.access import Access

_IN_MEMORY = "/dev/shm"


def _fetch(access: Access, paths: Paths, service_name: str) -> dict[Path, bytes]:
    """The contents of the replica's files. It waits for the database, or gives none on a signal."""
    contents: dict[Path, bytes] = {}

    async def main(stop: asyncio.Event) -> None:
        try:
            fetched = await ON_CLUSTER.when_storage_works(
                lambda: fetch_start_files(access, paths, service_name), stop
            )
        except UnavailableError:
            logs.info("stopped")
            return
        if not stop.is_set():
            contents.update(fetched)

    lifecycle.run(service_name, main)
    return contents


def _write(access: Access, paths: Paths, contents: dict[Path, bytes]) -> None:
    secrets = {paths.store_key: access.key.hex().encode()}
    if access.password is not None:
        secrets[paths.store_password] = access.password.encode()
    for path, data in (contents | secrets).items():
        path.parent.mkdir(parents=True, exist_ok=True)
        files.replace(path, data, files.PRIVATE, sync=False)


@contextmanager
def fetched_site(secret: Path, name: str) -> Iterator[Site | None]:
    """`name` is a service name or an identity. None if the replica was stopped while it waited."""
    access, url_files = store.read_secret(secret)
    # The secret alone says how to reach the database.
    os.environ.pop(store.PASSWORD_VARIABLE, None)
    os.environ.pop(store.PASSWORD_FILE_VARIABLE, None)
    # The folder holds keys, which should not reach a disk.
    in_memory = "TMPDIR" not in os.environ and os.access(_IN_MEMORY, os.W_OK)
    parent = _IN_MEMORY if in_memory else None
    with tempfile.TemporaryDirectory(prefix="vsmgw-", dir=parent) as root:
        paths = Paths(root)
        url = store_files.write_copies(paths, access.url, url_files)
        access = msgspec.structs.replace(access, url=url)
        os.environ[store.URL_VARIABLE] = url
        contents = _fetch(access, paths, service_name_of(name))
        if not contents:
            yield None
            return
        # A container's first process ignores SIGTERM, and the service has no handler yet.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        _write(access, paths, contents)
        yield Site(root)
