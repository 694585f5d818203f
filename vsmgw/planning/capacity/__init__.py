"""`vsmgw plan capacity`: from a TOML file to servers, losses, latency, sites and cost."""

from vsmgw.planning.capacity.outcome import Outcome, solve

__all__ = ["Outcome", "solve"]
