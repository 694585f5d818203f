"""How a host spends `gateway.latency_ms`.

A commit and a request each cost as much as dozens of readings, and so does waking from sleep. So
the host reads its meters in *ticks*, and commits and forwards once for each. A tick takes half of
the budget, and leaves the other half for the work. Meters wait for their acks, so a tick is never
long: the rest of a large budget goes into forwarding, where readings then share their signatures.
"""

from typing import NamedTuple

_LONGEST_TICK_S = 0.05
# Without any floor, a trickle would keep two cores busy.
_SHORTEST_REQUEST_INTERVAL_S = 0.001


class Pace(NamedTuple):
    """The least time from one read of all meters to the next, and between two requests."""

    tick_s: float
    request_interval_s: float

    @classmethod
    def of(cls, latency_ms: float) -> "Pace":
        waiting_s = latency_ms / 1000 / 2
        tick_s = min(waiting_s, _LONGEST_TICK_S)
        # Shorter than a tick where that takes the whole wait, so that no tick's commit waits again.
        return cls(tick_s, max(waiting_s - tick_s / 2, _SHORTEST_REQUEST_INTERVAL_S))
