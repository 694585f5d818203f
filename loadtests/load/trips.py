"""When one meter's readings reached the concentrator of a site on PostgreSQL."""

from vsmgw.site import Site, store

_TRIPS = """SELECT time_us, (SELECT stored_us FROM deliveries WHERE id = delivery) FROM readings
    WHERE meter = (SELECT id FROM meters WHERE name = $1) ORDER BY time_us"""


def trips(site: Site, meter: str) -> list[tuple[float, float]]:
    """When each was due and when it was stored, in Unix seconds."""
    with store.connected(site) as session:
        rows = session.run(session.database.rows(_TRIPS, meter, timeout_s=300))
    return [(due_us / 1e6, stored_us / 1e6) for due_us, stored_us in rows]
