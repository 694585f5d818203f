"""Runs a site on this machine, as processes or containers, and supervises it.

From the bottom up: a `Runtime` starts and stops single instances, a `LocalFleet` waits for them,
and a `LocalOrchestrator` adds the supervisor, which is a process of its own.
"""
