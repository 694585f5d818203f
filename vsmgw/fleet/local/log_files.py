"""The logs in a site's run folder: of processes, and of containers that have been removed."""

import re
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from vsmgw import files
from vsmgw.site import Site

_MAX_BYTES = 10 << 20
_FOLLOW_POLL_S = 0.2
_NULS = re.compile(rb"(\0+)\n?")


def path_of(site: Site, name: str) -> Path:
    folder = site.run / "logs"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{name}.log"


def rotate(path: Path) -> None:
    """A log's writer appends, so the file can be emptied while it is open."""
    if path.exists() and path.stat().st_size > _MAX_BYTES:
        path.with_suffix(".log.1").write_bytes(path.read_bytes())
        path.write_bytes(b"")


def rotate_all(site: Site) -> None:
    for path in (site.run / "logs").glob("*.log"):
        rotate(path)


def open_to_append(path: Path) -> BinaryIO:
    # On a full disk, a log that is too long must not keep its service from starting.
    with suppress(OSError):
        rotate(path)
    return files.open_for_more_lines(path)


def _without_nuls(raw_lines: Iterable[bytes]) -> Iterator[bytes]:
    """A line of its own stands for each run of NULs."""
    for line in raw_lines:
        while found := _NULS.search(line):
            if found.start():
                yield line[: found.start()] + b"\n"
            yield b"[%d NUL bytes, as a power loss leaves, are left out]\n" % len(found[1])
            line = line[found.end() :]
        if line:
            yield line


def lines(path: Path, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
    if not path.exists():
        return
    with path.open("rb") as file:
        yield from deque(_without_nuls(file), maxlen=tail)
        while follow:
            was_rotated = path.stat().st_size < file.tell()
            if was_rotated:
                file.seek(0)
            yield from _without_nuls(file)
            time.sleep(_FOLLOW_POLL_S)
