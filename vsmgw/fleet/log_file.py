"""A failure log's file, for a writer that must go on when the disk is full."""

from collections import deque
from pathlib import Path

from vsmgw import failurelog
from vsmgw.failurelog import Record
from vsmgw.service import logs

MAX_UNWRITTEN = 10_000
# Up-time is written in records of growing length. A killed writer loses at most the last one.
FIRST_EXPOSURE_S = 2
LONGEST_EXPOSURE_S = 600


class LogFile:
    """Appends records. It keeps them while the disk is full, when they matter most."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # Why records are waiting to be written, while they are.
        self.problem: str | None = None
        self._unwritten: deque[Record] = deque(maxlen=MAX_UNWRITTEN)

    def add(self, record: Record) -> None:
        """The next `flush` writes it."""
        self._unwritten.append(record)

    def flush(self) -> None:
        try:
            while self._unwritten:
                failurelog.append(self.path, self._unwritten[0])
                self._unwritten.popleft()
        except OSError as error:
            if self.problem is None:
                logs.error("cannot write the failure log", detail=str(error))
            self.problem = f"the failure log cannot be written: {error}"
        else:
            self.problem = None
