"""Benchmarks with the traffic of a real town: `cost` and `town`.

Theory of operation

Each household has a gateway and one meter, which sends SML frames without a time over a
connection of its own. A *subject* is what serves them: this release, a baseline, or Mosquitto.

Setting up a town takes minutes, so it is done once. One site is made, and each release serves a
copy of it. All subjects then stay running and connected, and take turns under load. Each has a
generator in a process of its own, since one process may not have enough open files for them all.

CPU time is read from the kernel's clocks of a subject's own processes, so neither an idle subject
nor the generator is counted, and the reading costs the subject nothing. On PostgreSQL, each
release has a server of its own for the same reason.
"""
