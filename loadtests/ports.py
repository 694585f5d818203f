"""Finds free ports for a throwaway site."""

import random
import socket
from contextlib import ExitStack

from vsmgw.errors import VsmgwError

# Below the range that the kernel hands to outgoing connections.
_FIRST_PORT = 10_000
_LAST_PORT = 32_000


def free_ports(count: int) -> int:
    """The first of `count` ports in a row that are free on loopback now."""
    for _ in range(100):
        first = random.SystemRandom().randrange(_FIRST_PORT, _LAST_PORT - count, 10)
        try:
            with ExitStack() as stack:
                for port in range(first, first + count):
                    stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
        except OSError:
            continue
        return first
    raise VsmgwError(f"found no {count} free ports in a row")
