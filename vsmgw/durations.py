"""Durations as people type them: `90`, `250ms`, `15m`, `1.5 hours`, `2 Tage`.

Case does not matter, so `m` and `M` are both minutes. There are no months or years, since they
have no fixed length. The caller decides what a bare number means and which range it allows.
"""

import math
import re
from decimal import Decimal
from typing import NamedTuple

from vsmgw.errors import InputError

MICROSECONDS = {
    "us": 1,
    "ms": 1_000,
    "s": 1_000_000,
    "min": 60 * 1_000_000,
    "h": 3600 * 1_000_000,
    "d": 86_400 * 1_000_000,
    "wk": 7 * 86_400 * 1_000_000,
}
SECONDS = {unit: length_us / 1_000_000 for unit, length_us in MICROSECONDS.items()}

_OTHER_SPELLINGS = {
    "us": "µs",
    "ms": "millisecond milliseconds",
    "s": "sec secs second seconds sekunden",
    "min": "m mins minute minutes minuten",
    "h": "hr hrs hour hours std stunde stunden",
    "d": "day days tag tage",
    "wk": "week weeks woche wochen",
}
_UNIT_OF_WORD = {
    word: unit for unit, words in _OTHER_SPELLINGS.items() for word in (unit, *words.split())
}
_DURATION = re.compile(r"(?P<number>[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?) ?(?P<word>[a-zµ]*)")


class Duration(NamedTuple):
    """A number and its unit, as they were written. The amount may be zero or negative."""

    amount: Decimal
    unit: str | None  # A key of SECONDS, or None for a bare number.

    def seconds(self, default_unit: str = "s") -> float:
        return float(self.amount) * SECONDS[self.unit or default_unit]

    def microseconds(self, default_unit: str = "s") -> int:
        """Computed without a float. A fraction of a microsecond is cut off."""
        return int(self.amount * MICROSECONDS[self.unit or default_unit])


def unit_named(word: str) -> str | None:
    """The key of SECONDS that `word` spells, if it spells one."""
    return _UNIT_OF_WORD.get(word.lower())


def parse_duration(text: str) -> Duration:
    """Raises InputError unless `text` is a finite number, alone or followed by a unit."""
    refusal = InputError(f"{text!r} is not a duration like 90, 250ms, 15m, 6h or 7d")
    match = _DURATION.fullmatch(text.strip().lower())
    if match is None:
        raise refusal
    unit = unit_named(match["word"])
    if match["word"] and unit is None:
        raise refusal
    rounded = float(match["number"])
    if not math.isfinite(rounded):
        raise refusal
    if rounded == 0:
        # This also covers exponents too small for Decimal to take.
        return Duration(Decimal(rounded), unit)
    return Duration(Decimal(match["number"]), unit)
