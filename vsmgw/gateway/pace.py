"""How a host spends `gateway.latency_ms`.

A commit and a request each cost as much as dozens of readings, and so does waking from sleep. So
the host reads its meters in *ticks*, and commits and forwards once for each. A tick takes what the
budget leaves after the slowest recent delivery, from reading a message to its confirmation. It thus
shrinks under load, and with a slow disk or network, down to half of the budget.

Meters wait for their acks, so a tick is never long. The rest of a large budget goes into the pause
between requests, in which a gateway's readings come to share one signature.
"""

# The most of the budget that ticks are reckoned from.
_TICK_BUDGET_S = 0.1
# The rest is for a delivery that is slower than those before it.
_PLANNED_SHARE = 0.92
# With each delivery, this much of an earlier slow one is still reckoned with.
_MEMORY = 0.95
# Without any floor, a trickle would keep two cores busy.
_SHORTEST_REQUEST_INTERVAL_S = 0.001


class Pace:
    """The least time from one read of all meters to the next, and between two requests."""

    def __init__(self, latency_ms: float) -> None:
        budget_s = latency_ms / 1000
        tick_budget_s = min(budget_s, _TICK_BUDGET_S)
        self._planned_s = _PLANNED_SHARE * tick_budget_s
        self.shortest_tick_s = tick_budget_s / 2
        # A replica that does not forward hears of no delivery, and keeps this.
        self.tick_s = self.shortest_tick_s
        self._delivery_s = self._planned_s - self.tick_s
        # For a small budget this is shorter than a tick, so that no tick's commit waits again.
        interval_s = (budget_s - self.shortest_tick_s) / 2
        self.request_interval_s = max(interval_s, _SHORTEST_REQUEST_INTERVAL_S)

    def note_delivery(self, seconds: float) -> None:
        # After an outage, it takes no longer to recover than after any slow delivery.
        bounded_s = min(seconds, self._planned_s - self.shortest_tick_s)
        self._delivery_s = max(bounded_s, _MEMORY * self._delivery_s)
        self.tick_s = self._planned_s - self._delivery_s
