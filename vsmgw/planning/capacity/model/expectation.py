"""The long-run share of households served, when servers fail and are repaired independently.

The number of servers that are down is binomial. Each number is weighted with the share of
households that it loses. Households that are moved to another server lose the time of a failover.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from vsmgw.planning.capacity.model.packing import MAX_SERVERS
from vsmgw.planning.uncertainty import Rates, Uncertain
from vsmgw.reliability.data import Floats


@dataclass(frozen=True, eq=False)
class ServedShare:
    """The share served under one backup strategy, for any number of servers."""

    # The share of households lost, by servers failed.
    lost: Floats
    # The share of households that depend on a server, summed over the servers.
    dependent: float
    rates: Rates
    failover_h: float

    def served(self, servers: int | None = None) -> Uncertain:
        """For another number of servers, the loss is taken to depend only on how many are left."""
        up = self.rates.mttf_h
        down = self.rates.mttr_h
        servers = servers or len(self.lost) - 1
        value = self._served(servers, np.array([up.value]), np.array([down.value]))
        exact = up.draws is None and down.draws is None
        draws = None if exact else self._served(servers, up.spread, down.spread)
        return Uncertain(float(value[0]), draws)

    def _served(self, servers: int, mttf: Floats, mttr: Floats) -> Floats:
        # From here on, by the number of servers left. Only numbers that lose something count.
        lost = self.lost[::-1][: servers + 1]
        left = np.flatnonzero(lost)
        failed = servers - left
        down = (mttr / (mttf + mttr))[:, None]
        ways = gammaln(servers + 1) - gammaln(left + 1) - gammaln(failed + 1)
        chances = np.exp(ways + xlogy(failed, down) + xlog1py(left, -down))
        # A failed server's households are either lost, or moved and then wait for the failover.
        moved = self.dependent - (servers * lost[servers - 1] if servers <= len(lost) else 0)
        waiting = max(moved, 0) * np.minimum(self.failover_h, mttr) / (mttf + mttr)
        return np.asarray(np.clip(1 - chances @ lost[left] - waiting, 0, 1))

    def servers_for(self, target: float, least: int, *, at_lower_end: bool = False) -> int | None:
        """The fewest servers, from `least` up, that reach the target. None if no number does."""

        def enough(servers: int) -> bool:
            served = self.served(servers)
            interval = served.interval if at_lower_end else None
            share = min(interval) if interval else served.value
            return share >= target

        numbers = range(least, 2 * MAX_SERVERS)
        found = bisect_left(numbers, True, key=enough)
        return numbers[found] if found < len(numbers) else None
