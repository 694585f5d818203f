"""Finds free ports for a throwaway site."""

import random
import socket
from collections import deque
from contextlib import ExitStack

from vsmgw.errors import VsmgwError

# Below the range that the kernel hands to outgoing connections.
_FIRST_PORT = 10_000
_LAST_PORT = 32_000
_BLOCK = 10
# A site's ports are free until it starts, and whenever it is down. So that no other process takes
# them meanwhile, each block is claimed by its last port in UDP, which no service uses.
_MAX_CLAIMS = 16
_claims: deque[ExitStack] = deque()


def free_ports(count: int) -> int:
    """The first of `count` ports in a row that are free on loopback now."""
    for _ in range(100):
        first = random.SystemRandom().randrange(_FIRST_PORT, _LAST_PORT - count, _BLOCK)
        try:
            _claim(first, count)
        except OSError:
            continue
        return first
    raise VsmgwError(f"found no {count} free ports in a row")


def _claim(first: int, count: int) -> None:
    """Raises OSError if one of the ports is in use, or is claimed."""
    with ExitStack() as claim, ExitStack() as trial:
        for block in range(first, first + count, _BLOCK):
            marker = claim.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            marker.bind(("127.0.0.1", block + _BLOCK - 1))
        for port in range(first, first + count):
            trial.enter_context(socket.socket()).bind(("127.0.0.1", port))
        _claims.append(claim.pop_all())
    if len(_claims) > _MAX_CLAIMS:
        _claims.popleft().close()
