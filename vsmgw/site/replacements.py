"""Replaces certificates that are in use, so that a kill at any point locks nobody out.

1. Each new file is written as a draft beside the one that it replaces.
2. A note in the site's folder lists the drafts.
3. The registry is published. It accepts both the old and the new certificates.
4. The drafts take the place of the old files.
5. The registry is published again, without the old certificates if they are to be revoked. Running
   services load their files anew.
6. The note is deleted.

While the note is there, `status` raises an alarm, and the next change of the site begins with
step 4. Drafts whose certificate did not reach the registry are deleted instead.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.site.layout import Paths
from vsmgw.site.registry import Registry


class Replacement(msgspec.Struct, gc=False):
    """What is left to do once the registry accepts a new certificate.

    Its paths start at the site's folder, which may be moved.
    """

    serial: str
    revokes_old: bool
    drafted: list[str] = []
    obsolete: list[str] = []


def _note(site: Paths) -> Path:
    return site.root / ".renewing"


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.next")


def is_unfinished(site: Paths) -> bool:
    return _note(site).exists()


def write_note(site: Paths, replacements: Sequence[Replacement]) -> None:
    files.replace(_note(site), msgspec.json.encode(replacements))


def read_note(site: Paths) -> list[Replacement]:
    try:
        return msgspec.json.decode(_note(site).read_bytes(), type=list[Replacement])
    except (msgspec.DecodeError, UnicodeError):
        raise InputError(
            f"{_note(site)} is damaged: delete it, and run `vsmgw renew` with --all"
        ) from None


def delete_note(site: Paths) -> None:
    _note(site).unlink()
    files.sync_folder(site.root)


def delete_drafts(site: Paths, replacement: Replacement) -> None:
    for name in replacement.drafted:
        draft_of(site.root / name).unlink(missing_ok=True)


def install(site: Paths, registry: Registry, replacements: Sequence[Replacement]) -> bool:
    """Step 4, and the revoking in `registry` for step 5. It may be repeated.

    Returns whether the registry has any of the new certificates.
    """
    by_newest_serial = {each.serials[-1]: each for each in registry.credentials() if each.serials}
    folders = set()
    for replacement in replacements:
        credential = by_newest_serial.get(replacement.serial)
        if credential is None:
            delete_drafts(site, replacement)
            continue
        for name in replacement.drafted:
            path = site.root / name
            with suppress(FileNotFoundError):
                draft_of(path).replace(path)
                folders.add(path.parent)
        for name in replacement.obsolete:
            (site.root / name).unlink(missing_ok=True)
        if replacement.revokes_old:
            del credential.serials[:-1]
    for folder in folders:
        files.sync_folder(folder)
    return any(each.serial in by_newest_serial for each in replacements)
