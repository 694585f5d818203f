"""What a check of stored data finds, and the checks that are the same in every store."""

from collections.abc import Iterable, Sequence

import msgspec

from vsmgw.metering import logbook
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.log_rows import Row
from vsmgw.storage.proofs import Proven

_MAX_PROBLEMS = 5


class Finding(msgspec.Struct):
    """The state of one journal, or of the concentrator's store."""

    # How many readings pass their checksum, or have a signature that holds.
    intact: int = 0
    problems: list[str] = []

    def note(self, problem: object) -> None:
        """Keeps the first few problems, each as one line."""
        if len(self.problems) < _MAX_PROBLEMS:
            text = problem.detail if isinstance(problem, DamagedError) else str(problem)
            self.problems.append(" ".join(text.split()))

    def check_row(self, row: Row, previous_seq: int) -> None:
        if row.after > previous_seq:
            self.note(f"{row.after - previous_seq} readings after {previous_seq} are missing")
        try:
            self.intact += len(row.entries())
        except DamagedError as error:
            self.note(error)

    def check_calibration_log(self, gateway: str, lines: Sequence[logbook.Line]) -> None:
        if number := logbook.first_break(gateway, lines):
            self.note(f"the calibration log of {gateway} is broken at line {number}")

    def count_proven(self, meters: Iterable[Proven]) -> None:
        for each in meters:
            self.intact += each.proven
            if each.unproven:
                self.note(f"{each.unproven} readings of {each.meter} match no signature")
