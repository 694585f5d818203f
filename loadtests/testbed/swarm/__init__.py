"""Campaigns on a Docker swarm. Swarm does the repairs, and the meters are the probe."""
