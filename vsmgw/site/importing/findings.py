"""What an import has to say about a meter list."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# A key, or most of one, may stand in any column by mistake.
_KEY_LIKE = re.compile(r"(?:(?:0x)?[0-9a-f][\s:,-]{0,2}){23,}[0-9a-f]", re.IGNORECASE)
_NAMED_ROWS = 10


class Problem(NamedTuple):
    """Why a row is refused."""

    row: int
    message: str


class Findings:
    """Collects problems, which stop the import, and notes, which do not. None shows a key."""

    def __init__(self) -> None:
        self._problems: list[Problem] = []
        self._rows_by_note: dict[str, list[int]] = {}

    def refuse(self, row: int, message: str) -> None:
        self._problems.append(Problem(row, _without_keys(message)))

    def note(self, message: str, row: int | None = None) -> None:
        """The same note for many rows is told once."""
        rows = self._rows_by_note.setdefault(message, [])
        if row is not None and row not in rows[-1:]:
            rows.append(row)

    @property
    def problems(self) -> list[Problem]:
        return sorted(self._problems, key=lambda problem: problem.row)

    @property
    def notes(self) -> list[str]:
        return [_naming(rows) + _without_keys(note) for note, rows in self._rows_by_note.items()]


def _without_keys(message: str) -> str:
    return _KEY_LIKE.sub("(hidden, as it may be a key)", message)


def _naming(rows: Sequence[int]) -> str:
    if not rows:
        return ""
    named = ", ".join(map(str, rows[:_NAMED_ROWS]))
    if len(rows) > _NAMED_ROWS:
        named += f" and {len(rows) - _NAMED_ROWS:,} more"
    return f"row {named}: " if len(rows) == 1 else f"rows {named}: "
