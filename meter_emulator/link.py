"""One MQTT connection: aiomqtt's client, made to notice and to name every way of failing.

aiomqtt 2 has no public hook for this, so this file alone touches its private parts.
"""

import asyncio
import errno
import logging
import math
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt

from meter_emulator.dialer import Dialer
from vsmgw.site.layout import Address

# A gateway that freezes is noticed after one to two of these.
_KEEPALIVE_S = 15
_GOODBYE_TIMEOUT_S = 1
# Bad credentials and "not authorised", in MQTT 5's numbers, which paho uses for 3.1.1 too.
_REFUSALS = (134, 135)


class LinkDown(Exception):
    """`refused` means that one side does not accept the other, which waiting seldom mends."""

    def __init__(self, cause: str, *, refused: bool = False) -> None:
        super().__init__(cause)
        self.refused = refused


class _SocketErrors(logging.Logger):
    """paho reports what went wrong on a socket, such as a TLS alert, to its logger alone."""

    def __init__(self) -> None:
        super().__init__(__name__, logging.ERROR)
        self.last: OSError | None = None

    def handle(self, record: logging.LogRecord) -> None:
        for argument in record.args or ():
            if isinstance(argument, OSError):
                self.last = argument


class Link(aiomqtt.Client):
    """aiomqtt's client on a socket that is already open."""

    def __init__(self, address: Address, name: str, window: int) -> None:
        self.errors = _SocketErrors()
        super().__init__(
            address.host,
            address.port,
            identifier=name,
            max_inflight_messages=window,
            logger=self.errors,
            # Timeouts are the caller's: Python 3.11's wait_for can swallow a cancellation.
            timeout=math.inf,
        )

    @property
    def closed(self) -> asyncio.Future[None]:
        return self._disconnected

    async def open(self, sock: ssl.SSLSocket) -> None:
        """Stands in for `__aenter__`. With the socket at hand, nothing blocks."""
        self._client._create_socket = lambda: sock  # type: ignore[method-assign]
        self._client.connect(self._hostname, self._port, _KEEPALIVE_S)
        await self._connected

    def _on_disconnect(self, *args: Any, **kwargs: Any) -> None:
        # aiomqtt would go on waiting for the CONNACK.
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("closed before the CONNACK"))
            self._connected.exception()
        elif not self._connected.cancelled():
            super()._on_disconnect(*args, **kwargs)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        # aiomqtt does this later, when the socket may be closed and its number another meter's.
        self._loop.add_writer(sock.fileno(), client.loop_write)

    def abandon(self) -> None:
        self._client._sock_close()
        if self.closed.done() and not self.closed.cancelled():
            self.closed.exception()


@asynccontextmanager
async def connect(
    dialer: Dialer,
    address: Address,
    context: ssl.SSLContext,
    name: str,
    *,
    window: int,
    timeout_s: float,
) -> AsyncIterator[Link]:
    link = Link(address, name, window)
    try:
        try:
            sock = await dialer.dial(address, context, timeout_s)
            async with asyncio.timeout(timeout_s):
                await link.open(sock)
        except aiomqtt.MqttCodeError as error:
            raise _explain_connack(error) from None
        except aiomqtt.MqttError:
            raise _explain(link.errors.last) from None
        except OSError as error:
            raise _explain(error) from None
        yield link
        with suppress(aiomqtt.MqttError, TimeoutError):
            async with asyncio.timeout(_GOODBYE_TIMEOUT_S):
                await link.__aexit__(None, None, None)
    finally:
        link.abandon()


def _explain_connack(error: aiomqtt.MqttCodeError) -> LinkDown:
    if error.rc in _REFUSALS:
        return LinkDown("it does not accept the meter's certificate as its own", refused=True)
    return LinkDown(f"it declined the connection ({error.rc})")


def _explain(cause: OSError | None) -> LinkDown:
    if isinstance(cause, ssl.SSLCertVerificationError):
        return LinkDown(
            f"its certificate does not verify against this site's CA ({cause.verify_message})",
            refused=True,
        )
    if isinstance(cause, ssl.SSLError) and cause.reason and "_ALERT_" in cause.reason:
        _, _, alert_name = cause.reason.partition("_ALERT_")
        alert = alert_name.replace("_", " ").lower()
        return LinkDown(f"it rejected the meter's certificate or TLS offer ({alert})", refused=True)
    if isinstance(cause, TimeoutError):
        return LinkDown("no answer")
    if cause is None or isinstance(cause, ssl.SSLEOFError | ConnectionResetError | BrokenPipeError):
        return LinkDown("it closed the connection without a reply")
    if isinstance(cause, ssl.SSLError):
        return LinkDown(f"the TLS handshake failed ({cause.reason})")
    if cause.errno is not None and cause.errno in errno.errorcode:
        # asyncio's own text, "Connect call failed", names no cause.
        return LinkDown(os.strerror(cause.errno).lower())
    return LinkDown(str(cause))
