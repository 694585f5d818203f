"""TLS sockets, opened in the event loop.

aiomqtt would shake hands in a few threads, where one frozen gateway holds up the meters of all
the others, and Ctrl-C too.
"""

import asyncio
import socket
import ssl
from collections import defaultdict
from contextlib import ExitStack

from vsmgw.site.layout import Address

# Enough to keep a host busy, and too few to overflow its queue of new connections.
_HANDSHAKES_PER_HOST = 16


class Dialer:
    """Opens the meters' TLS sockets, a few at a time for each host."""

    def __init__(self) -> None:
        self._turns: dict[Address, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(_HANDSHAKES_PER_HOST)
        )

    async def dial(
        self, address: Address, context: ssl.SSLContext, timeout_s: float
    ) -> ssl.SSLSocket:
        """A non-blocking socket whose peer is verified. Raises OSError."""
        # Waiting for a turn is not the gateway's fault, so the timeout starts after it.
        async with self._turns[address], asyncio.timeout(timeout_s):
            return await _open(address, context)


async def _open(address: Address, context: ssl.SSLContext) -> ssl.SSLSocket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    with ExitStack() as on_failure:
        plain = on_failure.enter_context(socket.socket(family))
        plain.setblocking(False)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().sock_connect(plain, address)
        secure = on_failure.enter_context(
            context.wrap_socket(plain, server_hostname=address.host, do_handshake_on_connect=False)
        )
        await _shake_hands(secure)
        on_failure.pop_all()
        return secure


async def _shake_hands(sock: ssl.SSLSocket) -> None:
    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    while True:
        try:
            return sock.do_handshake()
        except ssl.SSLWantReadError:
            watch = loop.add_reader
            unwatch = loop.remove_reader
        except ssl.SSLWantWriteError:
            watch = loop.add_writer
            unwatch = loop.remove_writer
        ready.clear()
        watch(sock.fileno(), ready.set)
        try:
            await ready.wait()
        finally:
            unwatch(sock.fileno())
