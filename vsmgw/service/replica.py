"""What a service does as one of several replicas: it follows the site in the store, and reports."""

import asyncio
from collections.abc import Sequence

import msgspec

from vsmgw import files
from vsmgw.errors import VsmgwError
from vsmgw.failurelog import Record
from vsmgw.service import logs, ops
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import price_files, store
from vsmgw.site.registry import service_name_of
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.membership import Membership

_FOLLOW_S = 0.25
_FOLLOWS_PER_REPORT = 2


class Replica:
    """Keeps a service's view of the site as the shared store has it, and reports its status."""

    def __init__(self, view: SiteView, membership: Membership) -> None:
        # Why the store does not answer, while it does not.
        self.problem: str | None = None
        # What it last said of itself.
        self.reported: ops.Status | None = None
        self._view = view
        self._membership = membership
        self._revision = 0
        # It comes only when it has changed, and any later registry may need it.
        self._history: bytes | None = None

    async def follow(self) -> bool:
        """Takes over what has changed in the site. Returns whether anything has."""
        view = self._view
        revision, changed = await self._membership.changed_files(view.service, self._revision)
        if not changed:
            return False
        history_name = store.name_of(view.site, view.site.history_file)
        self._history = changed.get(history_name, self._history)
        fetched = {**changed, history_name: self._history}
        registry = store.registry_among(view.site, fetched, view.parser.parse)
        for name, content in changed.items():
            self._take_key(name, content)
        view.prices.offer(price_files.among(view.site, changed))
        self._revision = revision
        view.offer(registry)
        return True

    def _take_key(self, name: str, content: bytes | None) -> None:
        """TLS loads its identities from files. Signing keys and meters' keys stay in memory."""
        view = self._view
        site = view.site
        path = site.root / name
        public_identity = site.public_identity(view.service)
        if path == public_identity and content is None:
            path.unlink(missing_ok=True)
        elif path in (
            site.identity(view.service),
            site.rsa_identity(view.service),
            public_identity,
        ):
            if content and not (path.exists() and path.read_bytes() == content):
                files.replace(path, content, files.PRIVATE)
        elif content is None:
            view.keys.pop(name, None)
        elif path.parent == site.keys(view.service):
            view.keys[name] = content

    async def write_failure_log(self, records: Sequence[Record]) -> None:
        await self._membership.write_failure_log(records)

    def amend(self, status: ops.Status) -> None:
        """Adds to its service's status what only the replica knows. A plain one has nothing."""

    async def _report(self, service: ops.Observed) -> None:
        self.reported = await ops.full_status(service)
        status = msgspec.json.encode(self.reported)
        await self._membership.report(service_name_of(self._view.service), self._revision, status)

    async def run(self, service: ops.Observed) -> None:
        """Runs until it is cancelled."""
        while True:
            try:
                await self._report(service)
                self.problem = None
                for _ in range(_FOLLOWS_PER_REPORT):
                    await asyncio.sleep(_FOLLOW_S)
                    # The command that changed the site waits for the next report.
                    if await self.follow():
                        break
            except UnavailableError as error:
                self.problem = str(error)
                await asyncio.sleep(_FOLLOW_S)
            except (VsmgwError, OSError) as error:
                logs.error("cannot follow the site's change", detail=str(error))
                await asyncio.sleep(_FOLLOW_S)
