"""Follows the registry's file for a running service, and parses only what has changed."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from vsmgw.errors import InputError
from vsmgw.site.json_table import JsonTable, differing
from vsmgw.site.registry import Gateway, Meter, Registry, load_with, parse_registry

# What stands around the two large tables, as `save_registry` writes them.
_BEFORE_GATEWAYS = b',"gateways":{'
_BEFORE_METERS = b'},"meters":{'
_AFTER_METERS = b'},"relays":{'
# Shared by the entries of a running service's registry. They must stay empty.
_EMPTY_LIST: list[Any] = []
_EMPTY_DICT: dict[Any, Any] = {}


class Changes(NamedTuple):
    """The gateways and meters that were added, changed or removed."""

    gateways: Sequence[str] = ()
    meters: Sequence[str] = ()


def _shrink_gateway(gateway: Gateway) -> None:
    """Entries that are only read can share what they have alike, which saves memory."""
    gateway.host = sys.intern(gateway.host)
    gateway.tenant_changes_us = gateway.tenant_changes_us or _EMPTY_LIST
    gateway.openings_us = gateway.openings_us or _EMPTY_DICT
    gateway.former_tenants = gateway.former_tenants or _EMPTY_DICT


def _shrink_meter(meter: Meter) -> None:
    meter.swaps = meter.swaps or _EMPTY_LIST


class RegistryParser:
    """Parses one version after the other, each only where it has changed. See json_table.py."""

    def __init__(self) -> None:
        self._gateways = JsonTable(msgspec.json.Decoder(dict[str, Gateway]), _shrink_gateway)
        self._meters = JsonTable(msgspec.json.Decoder(dict[str, Meter]), _shrink_meter)
        # The versions that the tables stand for, and that they were made from.
        self._latest: Registry | None = None
        self._previous: Registry | None = None

    def parse(self, data: bytes, path: object) -> Registry:
        """As `parse_registry`, which is left to deal with all that is unusual."""
        with suppress(ValueError, InputError, msgspec.DecodeError):
            if registry := self._parse_changes(data, path):
                return registry
        return parse_registry(data, path)

    def _parse_changes(self, data: bytes, path: object) -> Registry | None:
        gateways_start = data.index(_BEFORE_GATEWAYS) + len(_BEFORE_GATEWAYS)
        meters_end = data.rindex(_AFTER_METERS, gateways_start)
        gateways_end = data.rindex(_BEFORE_METERS, gateways_start, meters_end)
        registry = parse_registry(data[:gateways_start] + _BEFORE_METERS + data[meters_end:], path)
        # Restoring the history changes entries in place.
        if not registry.has_history or registry.gateways or registry.meters:
            return None
        gateways = self._gateways.successor(data, gateways_start, gateways_end)
        meters = self._meters.successor(data, gateways_end + len(_BEFORE_METERS), meters_end)
        registry.gateways = gateways.entries()
        registry.meters = meters.entries()
        if self._latest is not None:
            registry.inherit_index(self._latest, meters.changed)
        self._gateways = gateways
        self._meters = meters
        self._previous = self._latest
        self._latest = registry
        return registry

    def changes(self, old: Registry, new: Registry) -> Changes:
        """It is quick once, for the last two versions that were parsed."""
        are_last_two = old is self._previous and new is self._latest
        self._previous = None
        if are_last_two:
            return Changes(self._gateways.changed, self._meters.changed)
        return Changes(differing(old.gateways, new.gateways), differing(old.meters, new.meters))


class LiveRegistry:
    """The registry as a running service sees it. It is only for reading."""

    def __init__(self, path: Path) -> None:
        self.parser = RegistryParser()
        self._path = path
        # `refresh` may run for every message, and a Path is encoded anew for each stat.
        self._encoded_path = os.fsencode(path)
        self._stamp = self._read_stamp()
        self.current = load_with(path, self.parser.parse)

    def _read_stamp(self) -> tuple[int, int, int]:
        status = os.stat(self._encoded_path)  # noqa: PTH116
        return status.st_ino, status.st_mtime_ns, status.st_size

    def refresh(self) -> Registry:
        """Costs one stat. If the new file is unreadable, raises once and keeps the old content."""
        stamp = self._read_stamp()
        if stamp != self._stamp:
            self._stamp = stamp
            self.current = load_with(self._path, self.parser.parse)
        return self.current
