"""The long-run share of households served, when servers fail and are repaired independently."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from vsmgw.planning.capacity.model.packing import MAX_SERVERS
from vsmgw.planning.uncertainty import Rates, Uncertain
from vsmgw.reliability.data import Floats


@dataclass(frozen=True, eq=False)
class Exposure:
    # The share of households lost, by servers failed.
    lost: Floats
    # The share of households that depend on a server, summed over the servers.
    dependent: float
    rates: Rates
    failover_h: float

    def served(self, servers: int | None = None) -> Uncertain:
        """Another number of servers takes the loss to depend only on how many are left."""
        up, down = self.rates.mttf_h, self.rates.mttr_h
        servers = servers or len(self.lost) - 1
        value = self._served(servers, np.array([up.value]), np.array([down.value]))
        exact = up.draws is None and down.draws is None
        draws = None if exact else self._served(servers, up.spread, down.spread)
        return Uncertain(float(value[0]), draws)

    def _served(self, servers: int, mttf: Floats, mttr: Floats) -> Floats:
        lost = self.lost[::-1][: servers + 1]
        left = np.flatnonzero(lost)
        failed, down = servers - left, (mttr / (mttf + mttr))[:, None]
        ways = gammaln(servers + 1) - gammaln(left + 1) - gammaln(failed + 1)
        chances = np.exp(ways + xlogy(failed, down) + xlog1py(left, -down))
        # Those that one failure does not lose for good wait for the failover.
        moved = self.dependent - (servers * lost[servers - 1] if servers <= len(lost) else 0)
        waiting = max(moved, 0) * np.minimum(self.failover_h, mttr) / (mttf + mttr)
        return np.asarray(np.clip(1 - chances @ lost[left] - waiting, 0, 1))

    def servers_for(self, target: float, least: int, *, surely: bool = False) -> int | None:
        """`surely` asks it of the interval's lower end. None if no number is enough."""

        def enough(servers: int) -> bool:
            served = self.served(servers)
            interval = served.interval if surely else None
            return (interval[0] if interval else served.value) >= target

        numbers = range(least, 2 * MAX_SERVERS)
        found = bisect_left(numbers, True, key=enough)
        return numbers[found] if found < len(numbers) else None
