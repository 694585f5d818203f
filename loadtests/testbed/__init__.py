"""A throwaway cluster on one machine: a PostgreSQL server, and the nodes of a swarm."""
