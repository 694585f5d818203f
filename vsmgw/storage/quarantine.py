"""How much refused input a journal keeps."""

from collections import Counter
from collections.abc import Sequence

from vsmgw.storage.journal import Rejected

# So that one noisy meter cannot push the others' evidence out.
ROWS_PER_METER = 200
# An estimate on the high side.
ROW_BYTES = 6 << 10
_MAX_ROWS = 2000
# Ends an entry's detail, so that a reading which is made from it later is flagged.
DOUBTFUL_TIME = " (its time is in doubt)"


def rows_kept(quota_bytes: int) -> int:
    """The quarantine takes a quarter of the quota at most."""
    return min(_MAX_ROWS, quota_bytes // 4 // ROW_BYTES)


def newest(rejected: Sequence[Rejected]) -> list[Rejected]:
    """Leaves out a flood's older entries. They would only be deleted again, while acks wait."""
    counts = Counter[str]()
    kept = []
    for each in reversed(rejected):
        counts[each.meter] += 1
        if counts[each.meter] <= ROWS_PER_METER:
            kept.append(each)
    kept.reverse()
    return kept
