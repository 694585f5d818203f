"""Runs a site on Docker Swarm, which schedules, restarts and updates its replicas.

Each shard and the concentrator is a Swarm service with several replicas. The balancer, whose
service is named `door`, runs on every node and relays connections to them. plan.py says what
Swarm is asked for, stack.py makes the engine's calls, and rollout.py waits for the outcome.
"""


def __getattr__(name):  # type: ignore[no-untyped-def]
    if name not in ("SwarmRuntime", "roll"):
        raise AttributeError(name)
    from vsmgw.fleet.swarm.orchestrator import SwarmOrchestrator

    if name == "SwarmRuntime":
        return SwarmOrchestrator
    return lambda site, progress: SwarmOrchestrator(site).roll(progress)
