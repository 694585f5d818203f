"""Which entries of the quarantine have since been delivered.

Only a host writes to its quarantine, so the site's folder has the list. Without it, a second retry
after a change of the meter's zone or clock would store the same telegrams under other times.
"""

from collections.abc import Iterable
from hashlib import blake2b

import msgspec

from vsmgw import files
from vsmgw.errors import InputError, check_version
from vsmgw.site.layout import Paths
from vsmgw.site.locks import hold_site
from vsmgw.storage.journal import Rejected

VERSION = 1
_FILE_NAME = "recovered.json"
# The whole quarantines of ten hosts.
_MAX_ENTRIES = 20_000


class _File(msgspec.Struct):
    version: int
    # Oldest first.
    digests: list[str] = []


def _digest(entry: Rejected) -> str:
    content = f"{entry.meter} {entry.received_us} ".encode() + entry.payload
    return blake2b(content, digest_size=8).hexdigest()


class Recovered:
    """The entries that a retry has dealt with."""

    def __init__(self, site: Paths) -> None:
        self._site = site
        self._path = site.root / _FILE_NAME
        self._digests = set(self._load())

    def __contains__(self, entry: Rejected) -> bool:
        return _digest(entry) in self._digests

    def add(self, entries: Iterable[Rejected]) -> None:
        new = [_digest(entry) for entry in entries]
        if not new:
            return
        self._digests.update(new)
        with hold_site(self._site):
            digests = [*self._load(), *new][-_MAX_ENTRIES:]
            files.replace(self._path, msgspec.json.encode(_File(VERSION, digests)))

    def _load(self) -> list[str]:
        try:
            stored = msgspec.json.decode(self._path.read_bytes(), type=_File)
        except FileNotFoundError:
            return []
        except (msgspec.DecodeError, UnicodeError):
            raise InputError(f"{self._path} is damaged: delete it") from None
        check_version(self._path, stored.version, VERSION)
        return stored.digests
