"""Runs a site on Docker Swarm, which schedules, restarts and updates its replicas."""

from vsmgw.fleet.swarm.runtime import SwarmRuntime, roll
from vsmgw.fleet.swarm.stack import Task

__all__ = ["SwarmRuntime", "Task", "roll"]
