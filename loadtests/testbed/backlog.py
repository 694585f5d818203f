"""What shards have yet to forward, by the database: a replica's report may be older than an ack."""

from collections.abc import Sequence

from vsmgw.site import CONCENTRATOR, Site, store
from vsmgw.storage.errors import UnavailableError

# The ack's own commit moves the tail, and the cursor is saved late: this errs only upwards.
_LEFT = """SELECT greatest(tail - greatest(seq, floor), 0)
        + (SELECT count(*) FROM parked WHERE shard = shards.shard AND recipient = $2)
    FROM shards LEFT JOIN cursors ON cursors.shard = shards.shard AND recipient = $2
    WHERE shards.shard = ANY ($1)"""


def backlog(site: Site, shards: Sequence[str]) -> int | None:
    """Waiting and parked readings, or None while the database is away. Blocks."""
    try:
        with store.connected(site) as session:
            rows = session.run(session.database.rows(_LEFT, list(shards), CONCENTRATOR))
    except UnavailableError:
        return None
    return sum(left for (left,) in rows)
