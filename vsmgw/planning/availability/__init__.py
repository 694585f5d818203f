"""`vsmgw plan availability`: a reliability block diagram, and what follows from it."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

from vsmgw.planning.availability.report import to_json
from vsmgw.planning.availability.solve import solve as _solve
from vsmgw.planning.sources import Sources


def solve(path: Path, sources: Sources, **options: Any) -> Any:
    """For callers that want the JSON from a method of the result."""
    result = _solve(path, sources, **options)
    return SimpleNamespace(to_json=lambda: to_json(result))
