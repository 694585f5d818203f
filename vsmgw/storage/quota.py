"""What a journal does at its quota. Every store follows these rules.

The quota covers the log, the parked readings, and the texts of unsent results. Before a commit, a
journal that is at its quota makes room, in this order:

1. It deletes the oldest readings that every recipient has, whatever their retention.
2. It gives up unsent samples, which are the results that are not for billing.
3. If that is not enough, it pushes back: `append` raises UnavailableError, so nothing more is
   acknowledged until a recipient has taken something.

An acknowledged reading that is undelivered or parked is never dropped, and neither is a result
for billing.

The stores differ in what else counts.

In PostgreSQL nothing else does. The whole site has one table of quarter-hour values, and one note
of the latest quarter-hour that has lost values. If a full shard dropped its oldest, the series of
every other shard would count as incomplete too. `series_days` bounds these values, and the records
of the results that were sent.

A SQLite journal's quota bounds its file, and so all that is in it. So it has more steps:

- The record of a sent sample goes with its readings in step 1, and in any case before step 2.
- It pushes back only if a recipient can make room by taking something. Otherwise the quota is too
  small for what the host should keep. It then raises an alarm, and deletes in this order: the
  quarantine, receipts, lines of the system and consumer logs, the records of sent results for
  billing, and last of all the oldest quarter-hour values.
- What is left then is never deleted: the calibration log, the configs and the meters' states. If
  that alone passes the quota, the journal takes one commit at a time, and still raises the alarm.
"""

from vsmgw.storage.errors import UnavailableError

# For a journal that is opened without a quota or a retention.
UNLIMITED_BYTES = 1 << 62
FOREVER_S = 1e10
# Each step is short, so that commits slip in between.
DROP_STEP_READINGS = 10_000
SHED_STEP_ROWS = 100


def drop_step_readings(quota_bytes: int) -> int:
    """How many delivered readings go in one step at the quota. A small journal loses only a few."""
    return min(DROP_STEP_READINGS, quota_bytes // 2048)


def full_error(quota_bytes: int, *, has_undelivered: bool) -> UnavailableError:
    what = "undelivered readings" if has_undelivered else "unsent results for billing"
    return UnavailableError(f"{what} fill the journal's quota of {quota_bytes / 2**20:g} MB")
