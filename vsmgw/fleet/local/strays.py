"""Finds services that were started for a site, but that no pid file names.

That happens if their starter was killed before it could write the file, or if run/ was deleted.
Such a process still holds the file that it inherited, and Linux's /proc shows that. Other
systems have no /proc, and there nothing is found.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_SERVICE_COMMANDS = (b"\0-m\0vsmgw\0gateway\0", b"\0-m\0vsmgw\0concentrator\0")
_DELETED = " (deleted)"


class Stray(NamedTuple):
    """`name` is the stem of its pid file, and `handle` opens that file even if it is deleted."""

    name: str
    pid: int
    handle: Path


def _open_files(process: Path) -> dict[Path, Path]:
    """By descriptor, where each of them lies."""
    found = {}
    for descriptor in (process / "fd").iterdir():
        with suppress(FileNotFoundError):
            found[descriptor] = descriptor.readlink()
    return found


def _as_stray(process: Path, root: Path, pid_folder: Path) -> Stray | None:
    command = (process / "cmdline").read_bytes()
    if not any(words in command for words in _SERVICE_COMMANDS):
        return None
    open_files = _open_files(process)
    of_the_site = [path for path in open_files.values() if path.is_relative_to(root)]
    if all(path.name.endswith(_DELETED) for path in of_the_site):
        # It serves another site, or a deleted one that had the same path.
        return None
    for descriptor, path in open_files.items():
        if path.parent == pid_folder:
            return Stray(path.stem, int(process.name), descriptor)
    return None


def find_all(root: Path, pid_folder: Path) -> Iterator[Stray]:
    """It also yields those whose pid file is in order."""
    for process in Path("/proc").glob("[0-9]*"):
        stray = None
        # It has ended meanwhile, or is another user's.
        with suppress(OSError):
            stray = _as_stray(process, root, pid_folder)
        if stray:
            yield stray
