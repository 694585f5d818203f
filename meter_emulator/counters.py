"""The message counter of a meter that encrypts.

A gateway refuses a counter that it has seen. The readings' times cannot serve as one, since a
later run may play an earlier week. So a file holds a number above all that any run has used. It is
raised ahead of need, in blocks, and a run that is killed only skips some numbers.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from vsmgw.errors import InputError, VsmgwError

_BLOCK = 1000
_LIMIT = 1 << 32


class MessageCounter:
    """Gives numbers that rise, within a run and from one run to the next."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._reserved: Iterator[int] = iter(())

    def next(self) -> int:
        number = next(self._reserved, None)
        if number is None:
            self._reserved = iter(self._reserve())
            return self.next()
        return number

    def _reserve(self) -> range:
        try:
            self._path.parent.mkdir(exist_ok=True)
            with os.fdopen(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o644), "r+b") as file:
                fcntl.flock(file, fcntl.LOCK_EX)
                stored = file.read(64).strip() or b"0"
                if not stored.isdigit():
                    raise InputError(f"{self._path} is not a message counter: remove it")
                # The clock keeps it rising if the file is lost, unless runs have outpaced it.
                first = max(int(stored), int(time.time()))
                if first + _BLOCK > _LIMIT:
                    raise VsmgwError(
                        f"no message counter is left: remove {self._path}, and set the key again"
                    )
                file.seek(0)
                file.write(b"%d\n" % (first + _BLOCK))
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None
        return range(first, first + _BLOCK)
