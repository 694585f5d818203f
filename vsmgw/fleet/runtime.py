# mypy: ignore-errors
"""Names that have moved, until their callers have."""

from vsmgw.fleet import Progress  # noqa: F401
from vsmgw.fleet.deployment import Deployment, remember  # noqa: F401
from vsmgw.fleet.deployment import read as deployment  # noqa: F401
from vsmgw.fleet.local.runtime import Additions  # noqa: F401
from vsmgw.fleet.orchestrators import open_orchestrator as current_runtime  # noqa: F401
from vsmgw.fleet.orchestrators import resolve  # noqa: F401

Kind = str
