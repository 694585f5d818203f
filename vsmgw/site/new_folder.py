"""A new folder that is no site until the command that fills it has finished.

The command's first file is a marker, which it locks while it works and deletes at the end. So a
marker without a lock shows a command that was cut off, and only that command may start there again.
"""

import fcntl
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal, get_args

from vsmgw import files
from vsmgw.errors import InputError

Command = Literal["init", "backup", "restore"]


def _marker(folder: Path, command: Command) -> Path:
    return folder / f".unfinished-{command}"


def is_unfinished(folder: Path, command: Command) -> bool:
    return _marker(folder, command).exists()


def _was_cut_off(marker: Path) -> bool:
    try:
        with marker.open("rb") as lock:
            return _take(lock, marker)
    except (FileNotFoundError, NotADirectoryError):
        return False


def refuse_cut_off(folder: Path) -> None:
    for command in get_args(Command):
        if _was_cut_off(_marker(folder, command)):
            raise InputError(
                f"{folder} is incomplete, since `vsmgw {command}` was cut off: "
                "run the same command again"
            )


def _is_among(name: str, own_names: Collection[str]) -> bool:
    """Also a draft that `files.replace` has left."""
    return name in own_names or any(name.startswith(f".{own}.") for own in own_names)


def _clear(folder: Path, marker: Path) -> None:
    # A host that starts need not wait for this to load.
    import shutil

    for child in set(folder.iterdir()) - {marker}:
        if child.is_dir() and not child.is_symlink():
            shutil.rmtree(child)
        else:
            child.unlink()


@contextmanager
def filling(
    folder: Path,
    command: Command,
    own_names: Collection[str],
    undo: Callable[[], None] = lambda: None,
) -> Iterator[None]:
    """Gives an empty folder to fill. If the block raises, all that it made is deleted.

    `own_names` are what the command puts into the folder. Nothing else is taken for a leftover.
    `undo` is called before anything is deleted, for what the command has made elsewhere.
    """
    marker = _marker(folder, command)
    existed = folder.exists()
    was_cut_off = marker.exists()
    busy = InputError(f"another `vsmgw {command}` is filling {folder}")
    if existed and not _is_usable(folder, marker, own_names):
        raise InputError(f"{folder} exists and is not an empty folder; {command} never overwrites")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = marker.open("rb" if was_cut_off else "xb")
    except (FileExistsError, FileNotFoundError):
        raise busy from None
    with lock:
        if not _take(lock, marker):
            raise busy
        files.sync_folder(folder)
        if was_cut_off:
            undo()
            _clear(folder, marker)
        elif set(folder.iterdir()) != {marker}:
            # Another command has come and gone since the look above.
            marker.unlink()
            raise busy
        try:
            yield
        except BaseException:
            undo()
            _clear(folder, marker)
            marker.unlink()
            if not existed:
                folder.rmdir()
            raise
        marker.unlink()
        files.sync_folder(folder)


def _take(lock: BinaryIO, marker: Path) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return marker.exists()


def _is_usable(folder: Path, marker: Path, own_names: Collection[str]) -> bool:
    if not folder.is_dir():
        return False
    names = {child.name for child in folder.iterdir()}
    if marker.name not in names:
        return not names
    return all(_is_among(name, own_names) for name in names - {marker.name})
