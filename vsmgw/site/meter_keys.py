"""Reads a meter's keys, and gathers all that a decoder is told about a meter.

The keys lie beside the signing keys of the meter's host, in a file that is named after the meter's
`key_number`. So a change writes a new file, which counts once the registry is saved.
`vsmgw.site.key_changes` writes them.
"""

from pathlib import Path
from typing import Annotated

import msgspec

from vsmgw.errors import InputError
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.site.config import load_zone
from vsmgw.site.layout import Paths, Site
from vsmgw.site.registry import Meter, Registry
from vsmgw.versioned import Versioned, decode_versioned

VERSION = 1

_Hex = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-fA-F]{32}\Z")]


class _KeyFile(Versioned, omit_defaults=True):
    aes_key: _Hex
    auth_key: _Hex | None = None


def encode_keys(keys: MeterKeys) -> bytes:
    auth_key = keys.auth_key.hex() if keys.auth_key else None
    return msgspec.json.encode(_KeyFile(VERSION, keys.aes_key.hex(), auth_key))


def parse_keys(data: bytes | None, what: object) -> MeterKeys:
    """`data` is None for a missing file. Raises InputError, which shows none of the content."""
    if data is None:
        raise InputError(f"{what} is missing")
    try:
        stored = decode_versioned(data, _KeyFile, what, VERSION)
    except (msgspec.DecodeError, UnicodeError):
        raise InputError(f"{what} is damaged") from None
    auth_key = bytes.fromhex(stored.auth_key) if stored.auth_key else None
    return MeterKeys(bytes.fromhex(stored.aes_key), auth_key)


def read_key_file(path: Path) -> MeterKeys:
    """Raises InputError."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        data = None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    return parse_keys(data, path)


def key_file_of(site: Paths, registry: Registry, name: str) -> Path | None:
    """None for a meter without a key."""
    meter = registry.meters[name]
    if not meter.has_key:
        return None
    return site.meter_key(registry.host_of(name), name, meter.key_number)


def keys_of(site: Paths, registry: Registry, name: str) -> MeterKeys | None:
    """None for a meter without a key. Raises InputError if its file is missing or damaged."""
    path = key_file_of(site, registry, name)
    if path is None:
        return None
    try:
        return read_key_file(path)
    except InputError as error:
        raise InputError(f"the key of {name}: {error}; see `vsmgw check`") from None


def context_with(site: Site, meter: Meter, keys: MeterKeys | None) -> MeterContext:
    """For a caller that has the keys already."""
    zone = load_zone(meter.timezone or site.config.gateway.timezone)
    return MeterContext(
        zone=zone,
        keys=keys,
        energy_unit=meter.energy_unit,
        radio_id=meter.radio_id,
        ignores_clock=meter.ignores_clock,
    )


def context_of(site: Site, registry: Registry, meter: str) -> MeterContext:
    """Raises InputError if the meter's key file is missing or damaged."""
    return context_with(site, registry.meters[meter], keys_of(site, registry, meter))
