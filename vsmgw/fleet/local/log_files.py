"""The logs in a site's run folder: of processes, and of containers that have been removed."""

import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from vsmgw.site import Site

_MAX_BYTES = 10 << 20
_FOLLOW_POLL_S = 0.2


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


def lines(path: Path, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
    if not path.exists():
        return
    with path.open("rb") as file:
        yield from deque(file, maxlen=tail)
        while follow:
            was_rotated = path.stat().st_size < file.tell()
            if was_rotated:
                file.seek(0)
            yield from file
            time.sleep(_FOLLOW_POLL_S)
