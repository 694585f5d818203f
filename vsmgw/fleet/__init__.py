"""Runs a site: as processes, in containers, or on a cluster.

Commands use an `Orchestrator` (orchestrator.py), which they get from the registry in
orchestrators.py. Programs with an event loop, such as a load test, use its `Fleet` (services.py).
local/ implements both for this machine. swarm/ and kubernetes/ are the orchestrators of clusters.
"""

from collections.abc import Callable

# Tells the user one line about work that is under way.
Progress = Callable[[str], None]

# How long a service has between SIGTERM and SIGKILL.
STOP_TIMEOUT_S = 15


def no_progress(_message: str) -> None:
    """A `Progress` that says nothing."""
