"""How a host spends `gateway.latency_ms`.

A commit and a request each cost as much as dozens of readings, and so does waking from sleep. So
the host reads its meters in *ticks*, and commits and forwards once for each. A tick takes half to
three quarters of the budget: the more readings it brings, the more is left for the work on them.

Meters wait for their acks, so a tick is never long. The rest of a large budget goes into the pause
between requests, in which a gateway's readings come to share one signature.
"""

# The most of the budget that ticks are reckoned from.
_TICK_BUDGET_S = 0.1
# Committing, signing, checking and storing take about so many times as long as reading did.
_WORK_PER_READ = 6
# Without any floor, a trickle would keep two cores busy.
_SHORTEST_REQUEST_INTERVAL_S = 0.001


class Pace:
    """The least time from one read of all meters to the next, and between two requests."""

    def __init__(self, latency_ms: float) -> None:
        budget_s = latency_ms / 1000
        tick_budget_s = min(budget_s, _TICK_BUDGET_S)
        self.shortest_tick_s = 0.5 * tick_budget_s
        self.longest_tick_s = 0.75 * tick_budget_s
        # For a small budget this is shorter than a tick, so that no tick's commit waits again.
        interval_s = (budget_s - self.shortest_tick_s) / 2
        self.request_interval_s = max(interval_s, _SHORTEST_REQUEST_INTERVAL_S)

    def tick_s(self, reading_s: float) -> float:
        """The length of a tick in which reading the meters took this long."""
        return max(self.longest_tick_s - _WORK_PER_READ * reading_s, self.shortest_tick_s)
