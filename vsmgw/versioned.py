"""Reads stored JSON that has a `version`."""

from typing import TypeVar

import msgspec

from vsmgw.errors import check_version

_T = TypeVar("_T")


class Versioned(msgspec.Struct):
    """All that a file of any release is sure to have."""

    version: int


def decode_versioned(data: bytes | str, kind: type[_T], what: object, supported: int) -> _T:
    """Raises InputError for a newer file, and DecodeError or UnicodeError for a damaged one."""
    check_version(what, msgspec.json.decode(data, type=Versioned).version, supported)
    return msgspec.json.decode(data, type=kind)
