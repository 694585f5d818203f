"""Runs a site on Docker Swarm, which schedules, restarts and updates its replicas.

Each shard and the concentrator is a Swarm service with several replicas. The balancer, whose
service is named `door`, runs on every node and relays connections to them. plan.py says what
Swarm is asked for, stack.py makes the engine's calls, and rollout.py waits for the outcome.
"""
