"""What a service does because its site is in PostgreSQL: it follows the site there, and reports."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import msgspec

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.service import lifecycle, logs, ops
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import store
from vsmgw.site.registry import parse_registry, service_name_of
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres import replicas, site_files
from vsmgw.storage.postgres.database import Database, RefusedError

_FOLLOW_S, _REPORT_EVERY = 0.25, 2


class Replica:
    """`problem` says why the database does not answer, if it does not."""

    def __init__(self, view: SiteView, database: Database) -> None:
        self.id, self.database, self._view = replicas.new_id(), database, view
        self.problem: str | None = None
        # Apart from the service's own, so that a busy one is not taken for gone.
        self._own = Database(database.access, 1)
        self._revision = 0

    async def _follow(self) -> bool:
        """Returns whether the site has changed."""
        view, site = self._view, self._view.site
        revision, found = await site_files.fetch(self._own, view.service, self._revision)
        if not found:
            return False
        data = found.pop(store.name_of(site, site.registry_file), None) or b""
        registry = parse_registry(data, "the database's registry")
        # TLS loads these from files. The signing keys stay in memory.
        identities = (site.identity(view.service), site.rsa_identity(view.service))
        for name, content in found.items():
            if (path := site.root / name) in identities:
                if content and not (path.exists() and path.read_bytes() == content):
                    files.replace(path, content, files.PRIVATE)
            elif content is None:
                view.keys.pop(name, None)
            elif path.parent == site.keys(view.service):
                view.keys[name] = content
        self._revision = revision
        view.offer(registry)
        return True

    async def join(self) -> None:
        try:
            await self.database.migrate()
            await self._follow()
        except RefusedError as error:
            raise InputError(str(error)) from None

    async def run(self, service: ops.Observed) -> None:
        service_name = service_name_of(self._view.service)
        while True:
            try:
                status = msgspec.json.encode(await ops.full_status(service))
                await replicas.report(self._own, self.id, service_name, self._revision, status)
                self.problem = None
                for _ in range(_REPORT_EVERY):
                    await asyncio.sleep(_FOLLOW_S)
                    if await self._follow():
                        break
            except UnavailableError as error:
                self.problem = str(error)
                await asyncio.sleep(_FOLLOW_S)
            except (VsmgwError, OSError) as error:
                logs.error("cannot follow the site's change", detail=str(error))
                await asyncio.sleep(_FOLLOW_S)

    async def leave(self) -> None:
        with suppress(UnavailableError):
            await replicas.leave(self._own, self.id)
        await self._own.close()
        await self.database.close()


@asynccontextmanager
async def joined(view: SiteView, stop: asyncio.Event) -> AsyncIterator[Replica]:
    """Waits for the database. From then on, `view` shows the site as the database has it."""
    replica = Replica(view, Database(store.access(view.site), 6))
    try:
        await lifecycle.when_storage_works(replica.join, stop)
        yield replica
    finally:
        await replica.leave()
