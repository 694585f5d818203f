"""A site's price series. Each is a file beside the registry, and reaches services with it."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec

from vsmgw.errors import InputError
from vsmgw.metering.price_series import VERSION, PriceSeries
from vsmgw.site.layout import Paths
from vsmgw.versioned import decode_versioned

_SUFFIX = ".prices"


def path_of(site: Paths, name: str) -> Path:
    return site.public / f"{name}{_SUFFIX}"


def is_price_file(site: Paths, path: Path) -> bool:
    return path.parent == site.public and path.suffix == _SUFFIX


def in_folder(site: Paths) -> list[Path]:
    return sorted(site.public.glob(f"*{_SUFFIX}"))


def among(site: Paths, fetched: Mapping[str, bytes | None]) -> dict[Path, bytes]:
    """The price files among those that were fetched from the database."""
    by_path = {site.root / name: data for name, data in fetched.items() if data is not None}
    return {path: data for path, data in by_path.items() if is_price_file(site, path)}


def parse(data: bytes, path: Path) -> PriceSeries:
    try:
        return decode_versioned(data, PriceSeries, path, VERSION)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def parse_all(contents: Mapping[Path, bytes]) -> dict[str, PriceSeries]:
    return {path.stem: parse(data, path) for path, data in sorted(contents.items())}


class LivePrices:
    """The price series as a running service sees them. None is parsed before it is needed."""

    def __init__(self, site: Paths) -> None:
        # By name, why a series cannot be read. Its last readable prices stay in use.
        self.problems: dict[str, str] = {}
        self._site = site
        self._series: dict[str, PriceSeries] = {}
        self._stamps: dict[Path, tuple[int, int, int]] = {}
        # On PostgreSQL: the files that have come from the database since the last look.
        self._offered: dict[Path, bytes] | None = None

    def offer(self, changed: Mapping[Path, bytes]) -> None:
        """From now on, what is offered stands in for the folder's files."""
        self._offered = {**(self._offered or {}), **changed}

    def current(self) -> Mapping[str, PriceSeries]:
        """The same object for as long as nothing has changed."""
        for path, data in self._take_changes().items():
            try:
                self._series = {**self._series, path.stem: parse(data, path)}
                self.problems.pop(path.stem, None)
            except InputError as error:
                self.problems[path.stem] = str(error)
        return self._series

    def _take_changes(self) -> dict[Path, bytes]:
        if self._offered is not None:
            offered = self._offered
            self._offered = {}
            return offered
        changed = {}
        for path in in_folder(self._site):
            # A file that cannot be read now is tried again. Until then, its prices are unknown.
            with suppress(OSError):
                status = path.stat()
                stamp = (status.st_ino, status.st_mtime_ns, status.st_size)
                if stamp != self._stamps.get(path):
                    changed[path] = path.read_bytes()
                    self._stamps[path] = stamp
        return changed
