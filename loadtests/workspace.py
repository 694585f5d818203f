"""The folder in which a campaign or a benchmark keeps its sites while it runs."""

import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from loadtests import interrupts
from loadtests.sites import remove_sites
from vsmgw import files
from vsmgw.errors import InputError


def _clear(work: Path) -> None:
    remove_sites(work)
    shutil.rmtree(work, ignore_errors=True)


@contextmanager
def work_folder(out: Path) -> Iterator[Path]:
    """It is inside the output folder, since a temporary one may be in memory, where fsync is free.

    Whatever runs from it is stopped at the end, or by the next run if this one is killed.
    """
    out.mkdir(parents=True, exist_ok=True)
    work = out.resolve() / ".vsmgw-work"
    lock_file = out / ".vsmgw-lock"
    try:
        lock = files.lock(lock_file)
    except BlockingIOError:
        raise InputError(f"another run is writing to {out}") from None
    with lock, interrupts.handled_by(signal.default_int_handler):
        try:
            _clear(work)
            work.mkdir()
            yield work
        finally:
            with interrupts.handled_by(signal.SIG_IGN):
                _clear(work)
                lock_file.unlink()
