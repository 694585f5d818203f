"""Files that must be whole after a crash, and locks that end with their process."""

import fcntl
import os
import secrets
from pathlib import Path
from typing import BinaryIO

PRIVATE = 0o600
PUBLIC = 0o644


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _hand_to_folder_owner(descriptor: int, folder: Path) -> None:
    # What root adds to a container's folder must stay readable by that container's user.
    if os.geteuid() == 0:
        owner = folder.stat()
        os.fchown(descriptor, owner.st_uid, owner.st_gid)


def replace(path: Path, data: bytes, mode: int = PUBLIC, *, sync: bool = True) -> None:
    """Readers see the old content or the new, never a part, and never with a wider mode."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with os.fdopen(descriptor, "wb") as file:
            os.fchmod(file.fileno(), mode)
            _hand_to_folder_owner(file.fileno(), path.parent)
            file.write(data)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    if sync:
        sync_folder(path.parent)


class Folder:
    """Makes many new files in one folder, with the owner and mode that `replace` would give."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._owner = path.stat() if os.geteuid() == 0 else None

    def create(self, name: str, data: bytes, mode: int, *, sync: bool) -> None:
        """Raises FileExistsError. Unlike `replace`, it may leave a part if it is killed."""
        path = f"{self._path}/{name}"
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            os.fchmod(descriptor, mode)
            if self._owner is not None:
                os.fchown(descriptor, self._owner.st_uid, self._owner.st_gid)
            while data:
                data = data[os.write(descriptor, data) :]
            if sync:
                os.fsync(descriptor)
                sync_folder(self._path)
        except BaseException:
            Path(path).unlink()
            raise
        finally:
            os.close(descriptor)


def adopt(source: Path, path: Path) -> None:
    """Move a finished file into place, as `replace` would have left it."""
    with source.open("rb") as file:
        _hand_to_folder_owner(file.fileno(), path.parent)
        os.fsync(file.fileno())
    source.replace(path)
    sync_folder(path.parent)


def open_for_more_lines(path: Path) -> BinaryIO:
    """Open to append. After a crash in mid-line, what follows starts on a line of its own."""
    file = path.open("a+b")
    try:
        size = file.tell()
        if size > 0 and os.pread(file.fileno(), 1, size - 1) != b"\n":
            os.write(file.fileno(), b"\n")
    except BaseException:
        file.close()
        raise
    return file


def lock(path: Path, *, wait: bool = False) -> BinaryIO:
    """Hold `path` until the returned file is closed. Raises BlockingIOError if it is taken."""
    file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, PRIVATE), "r+b", buffering=0)
    try:
        _hand_to_folder_owner(file.fileno(), path.parent)
        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BaseException:
        file.close()
        raise
    return file


def is_locked(path: Path) -> bool:
    """It makes no file, so it also works on a full disk."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False
