"""Which testbed runs a campaign, by the value of --runtime.

Each entry is a function that returns the class, so that a testbed can be imported on first use.
"""

from collections.abc import Callable

from loadtests.testbed.interface import Testbed
from loadtests.testbed.local.testbed import LocalTestbed


def _swarm_testbed() -> type[Testbed]:
    # It loads Docker's client and the planner, which no other run should wait for.
    from loadtests.testbed.swarm.testbed import SwarmTestbed

    return SwarmTestbed


TESTBEDS: dict[str, Callable[[], type[Testbed]]] = {
    "auto": lambda: LocalTestbed,
    "process": lambda: LocalTestbed,
    "docker": lambda: LocalTestbed,
    "swarm": _swarm_testbed,
}


def testbed_for(runtime: str) -> type[Testbed]:
    return TESTBEDS[runtime]()
