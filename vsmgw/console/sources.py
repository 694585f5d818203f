"""Where the pages get their data. Every call blocks."""

from collections.abc import Iterator
from contextlib import contextmanager
from zoneinfo import ZoneInfo

from vsmgw.console import availability, services
from vsmgw.console.availability import SiteRecord
from vsmgw.console.cache import Cached, Snapshot
from vsmgw.console.services import SiteStatus
from vsmgw.fleet import meters
from vsmgw.fleet.meters import MeterOverview
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import load_zone
from vsmgw.site.registry import Registry
from vsmgw.storage.inspection import Inspector, OldestReading

KEEP_S = 10


class Caches:
    """The costly answers, which all requests share."""

    def __init__(self) -> None:
        self.status = Cached[SiteStatus](KEEP_S)
        self.meters = Cached[list[MeterOverview]](KEEP_S)
        self.oldest = Cached[dict[str, OldestReading]](KEEP_S)
        self.record = Cached[SiteRecord | None](KEEP_S)


class Sources:
    """The site as one request sees it."""

    def __init__(self, site: Site, registry: Registry, caches: Caches) -> None:
        self.site = site
        self.registry = registry
        self.zone: ZoneInfo = load_zone(site.config.gateway.timezone)
        self._caches = caches

    def status(self) -> Snapshot[SiteStatus]:
        return self._caches.status.get(lambda: services.ask_status(self.site.root))

    def meters(self) -> Snapshot[list[MeterOverview]]:
        """A change of the registry, such as an erasure, shows at once."""
        registry = self.registry
        return self._caches.meters.get(lambda: meters.overview(self.site, registry), registry)

    def oldest_readings(self) -> dict[str, OldestReading]:
        def read() -> dict[str, OldestReading]:
            with self.inspector() as inspector:
                return inspector.oldest()

        return self._caches.oldest.get(read, self.registry).value

    def record(self) -> Snapshot[SiteRecord | None]:
        return self._caches.record.get(lambda: availability.read_record(self.site))

    @contextmanager
    def inspector(self) -> Iterator[Inspector]:
        with open_backend(self.site).reader() as reader:
            yield reader.inspector()
