"""Simulated fleets whose runs fail at a Weibull age."""

import math
from collections.abc import Sequence

import numpy as np

from vsmgw.reliability.fleet import Fleet, Outage, UpTime


def weibull_fleet(
    seed: int,
    scales: Sequence[float],
    hours: float,
    shape: float = 1.0,
    restart_h: float = math.inf,
    second_release: float | None = None,
) -> Fleet:
    """One host for each scale. From half-time, a second release multiplies the scales."""
    generator = np.random.default_rng(seed)
    releases = [("1", 0.0, hours, 1.0)]
    if second_release:
        releases = [("1", 0.0, hours / 2, 1.0), ("2", hours / 2, hours, second_release)]
    runs = []
    outages = []
    for number, scale in enumerate(scales):
        host = f"h{number}"
        for version, now, end, factor in releases:
            while now < end:
                failure = now + scale * factor * generator.weibull(shape)
                stop = min(failure, now + restart_h, end)
                runs.append(UpTime(host, version, now, stop))
                if stop == failure:
                    outages.append(Outage(host, version, "unavailable", stop, 0.01))
                now = stop + 0.01
    return Fleet(tuple(runs), tuple(outages), "h")
