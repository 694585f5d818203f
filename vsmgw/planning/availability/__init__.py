"""`vsmgw plan availability`: a block diagram's file, and what follows from it."""

from vsmgw.planning.availability.solving import Outcome, solve

__all__ = ["Outcome", "solve"]
