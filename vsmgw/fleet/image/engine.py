"""Names that have moved, until their callers have."""

from vsmgw.fleet import Progress
from vsmgw.fleet.engine import connect, find

__all__ = ["Progress", "connect", "find"]
