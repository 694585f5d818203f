"""The list of erasures in a site's folder, and how a copy of the site learns of later ones."""

import os
from collections.abc import Iterable
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.metering.erasure import Erasure
from vsmgw.site.layout import Paths
from vsmgw.site.registry import Registry
from vsmgw.versioned import Versioned, decode_versioned

VERSION = 1
FILE_NAME = "erasures.json"
# In a backup, it holds the path of the site that was copied.
ORIGIN_NAME = ".origin"


class _File(Versioned):
    # The latest of each gateway.
    erasures: list[Erasure]


def _load(site: Paths) -> list[Erasure]:
    path = site.root / FILE_NAME
    try:
        return decode_versioned(path.read_bytes(), _File, path, VERSION).erasures
    except FileNotFoundError:
        return []
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(
            f"{path} is damaged ({error}): delete it, and the registry's list stands in"
        ) from None


def _latest(erasures: Iterable[Erasure]) -> dict[str, Erasure]:
    in_order = sorted(erasures, key=lambda erasure: (erasure.gateway, erasure.before_us))
    return {erasure.gateway: erasure for erasure in in_order}


def in_force(site: Paths, registry: Registry) -> dict[str, Erasure]:
    """Each gateway's latest erasure, by the ledger or the registry."""
    known = [*registry.erasures().values(), *_load(site)]
    return _latest(erasure for erasure in known if erasure.gateway in registry.gateways)


def enter(site: Paths, erasures: Iterable[Erasure]) -> None:
    """Hold the site meanwhile."""
    latest = _latest([*_load(site), *erasures])
    content = msgspec.json.encode(_File(VERSION, list(latest.values())))
    files.replace(site.root / FILE_NAME, content)


def note_origin(site: Paths, copy: Paths) -> None:
    files.replace(copy.root / ORIGIN_NAME, os.fsencode(site.root))


def origin_of(backup: Paths) -> Paths:
    """The folder that a backup was made of. Raises OSError if the backup does not say."""
    return Paths(Path(os.fsdecode((backup.root / ORIGIN_NAME).read_bytes())))
