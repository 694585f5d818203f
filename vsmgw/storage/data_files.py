"""The files in a service's data folder, and the locks that give one process the right to them.

A lock is a file beside the data file, and ends with the process that holds it. A site on
PostgreSQL has no data files, but its services take the same locks.
"""

import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from vsmgw import files
from vsmgw.errors import InputError

JOURNAL_FILE = "journal.db"
READINGS_FILE = "readings.db"
# Of the files with meters' keys, which a store may have a copy of.
METER_KEY_SUFFIX = ".meter-key"
_SET_ASIDE = "set-aside"


def lock_path(path: Path) -> Path:
    return path.with_suffix(".lock")


def standby_path(path: Path) -> Path:
    return path.with_suffix(".standby")


def claim(path: Path) -> BinaryIO:
    """Takes the right to write `path`, until the returned file is closed."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        return files.lock(lock_path(path))
    except BlockingIOError:
        raise InputError(f"{path} is in use by another vsmgw process") from None


def claim_next(path: Path) -> BinaryIO:
    """Waits for the right to write `path`. The standby lock shows others that someone waits."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with files.lock(standby_path(path), wait=True):
        return files.lock(lock_path(path), wait=True)


def set_aside(path: Path) -> Path:
    """Moves a data file into a new folder beside it, and returns that. Nothing is ever deleted."""
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    number = len(list(path.parent.glob(f"{_SET_ASIDE}-*"))) + 1
    folder = path.parent / f"{_SET_ASIDE}-{stamp}-{number}"
    folder.mkdir(mode=0o700)
    for suffix in ("", "-wal", "-shm"):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(folder / f"{path.name}{suffix}")
    files.sync_folder(folder)
    return folder


def copies_in(folder: Path) -> list[Path]:
    """What restores and salvages have left in a data folder."""
    return sorted([*folder.glob(f"{_SET_ASIDE}-*"), *folder.glob("before-restore-*.db")])


def keep_set_aside(source: Path, target: Path) -> None:
    """Moves what was set aside out of a data folder that is about to be deleted.

    It may hold readings that no salvage could read.
    """
    # A host that starts need not wait for this to load.
    import shutil

    for folder in list(source.glob(f"{_SET_ASIDE}-*")):
        shutil.move(folder, target / f"{folder.name}-{source.parent.name}")
