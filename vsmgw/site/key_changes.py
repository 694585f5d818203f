"""Sets, moves and deletes the keys of meters, as part of one change of a site.

A new key gets a new file. That is written first, the registry then names it, and the old
one is deleted last. A command that is killed leaves a file too many, which a later change deletes.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.formats.format import MeterKeys
from vsmgw.site.backend.interface import Backend
from vsmgw.site.layout import Paths
from vsmgw.site.meter_keys import encode_keys, key_file_of, parse_keys, read_key_file
from vsmgw.site.pending_files import PendingFiles
from vsmgw.site.registry import Registry
from vsmgw.storage.data_files import METER_KEY_SUFFIX

_NAME = rf"(?P<meter>.+)\.(?P<number>[0-9]+){re.escape(METER_KEY_SUFFIX)}"
_KEY_FILE = re.compile(_NAME)
# What `files.replace` leaves if it is killed.
_DRAFT = re.compile(rf"\.{_NAME}\.[0-9a-f]+")


class KeyFile(NamedTuple):
    """A file with a meter's keys, whether the registry names it or not."""

    path: Path
    meter: str
    number: int
    is_draft: bool

    def is_ahead_of(self, registry: Registry) -> bool:
        """Whether the registry has never heard of it, or has forgotten it.

        Release 0.1.0 forgets every key when it saves the registry. So this may be the only copy.
        """
        meter = registry.meters.get(self.meter)
        if self.is_draft or meter is None or meter.cert.revoked:
            return False
        return self.number > meter.key_number


def key_files(site: Paths) -> Iterator[KeyFile]:
    """Also those in the folders of hosts that are no more."""
    for folder in site.root.glob("hosts/*/keys"):
        # Names are much quicker than paths, and a town's signing keys lie here too.
        for name in os.listdir(folder):  # noqa: PTH208
            if METER_KEY_SUFFIX not in name:
                continue
            draft = _DRAFT.fullmatch(name)
            if found := draft or _KEY_FILE.fullmatch(name):
                yield KeyFile(folder / name, found["meter"], int(found["number"]), bool(draft))


class KeyChanges:
    """Keeps the key files in line with a registry that is being changed."""

    def __init__(
        self, site: Paths, registry: Registry, pending: PendingFiles, backend: Backend
    ) -> None:
        self._site = site
        self._registry = registry
        self._pending = pending
        self._backend = backend
        self._found: dict[str, list[KeyFile]] | None = None
        self._stored: dict[str, dict[Path, bytes]] = {}

    def current(self, name: str) -> MeterKeys | None:
        """None for a meter without a key. Raises InputError if no whole copy of it is left."""
        path = key_file_of(self._site, self._registry, name)
        if path is None:
            return None
        with suppress(InputError):
            return read_key_file(path)
        return parse_keys(self._in_store(name, path), path)

    def _in_store(self, name: str, path: Path) -> bytes | None:
        """The services' copy, which may be whole where the folder's is not."""
        host = self._registry.host_of(name)
        if host not in self._stored:
            self._stored[host] = self._backend.meter_keys(host)
        return self._stored[host].get(path)

    def set(self, name: str, keys: MeterKeys) -> None:
        """The same keys keep their number, since a new one lets old telegrams be replayed."""
        meter = self._registry.meters[name]
        if meter.cert.revoked:
            raise InputError(f"{name} is revoked, and stays so: add a new one")
        if self._has(name, keys):
            for found in self._files_of(name):
                self._pending.delete_later(found.path)
        else:
            self._end(name)
            meter.has_key = True
        # It is written in either case, which mends a copy that is damaged.
        path = self._site.meter_key(self._registry.host_of(name), name, meter.key_number)
        self._pending.add_key(path, encode_keys(keys))

    def _has(self, name: str, keys: MeterKeys) -> bool:
        try:
            return self.current(name) == keys
        except InputError:
            return False

    def remove(self, name: str) -> bool:
        """Returns whether there was a key, or a file that was left over."""
        if not self._registry.meters[name].has_key and not self._files_of(name):
            return False
        self._end(name)
        return True

    def _files_of(self, name: str) -> list[KeyFile]:
        """As they were before this change."""
        if self._found is None:
            self._found = {}
            for found in key_files(self._site):
                self._found.setdefault(found.meter, []).append(found)
        return self._found.get(name, [])

    def _end(self, name: str) -> None:
        """Gives the meter a number that none of its files has had, and no key."""
        meter = self._registry.meters[name]
        if path := key_file_of(self._site, self._registry, name):
            self._pending.delete_later(path)
        numbers = [found.number for found in self._files_of(name)]
        meter.key_number = max([meter.key_number, *numbers]) + 1
        meter.has_key = False

    def move(self, gateway: str, host: str) -> None:
        """Call it before the registry gives the gateway to this host."""
        for name in self._registry.meters_of(gateway):
            old = key_file_of(self._site, self._registry, name)
            if old is None:
                continue
            try:
                data: bytes | None = encode_keys(read_key_file(old))
            except InputError:
                # It goes along as it is. The host and `check` will name it.
                data = self._in_store(name, old)
            self._pending.delete_later(old)
            if data is not None:
                self._pending.add_key(self._site.keys(host) / old.name, data)

    def delete_unused(self) -> None:
        """Call it just before the registry is published."""
        registry = self._registry
        for found in key_files(self._site):
            is_known = found.meter in registry.meters
            in_use = is_known and found.path == key_file_of(self._site, registry, found.meter)
            if not in_use and not found.is_ahead_of(registry):
                self._pending.delete_later(found.path)
        self._found = None
        self._stored = {}
