"""Asks a service whether it works. It does if any of its replicas answers.

The probe keeps one connection, as a meter does, and so hears of a crash at once. If that
connection fails or is late, the probe makes new ones, and the first answer counts. It makes
several, since a balancer goes on choosing a replica for a moment after that has gone.
"""

import asyncio
import ssl
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from vsmgw.fleet.links import LINK_ERRORS, Link, LinkKeeper, RefusedError, cause_of, link_to
from vsmgw.fleet.observer.route import Route
from vsmgw.protocol.probing import Greeting
from vsmgw.service import lifecycle
from vsmgw.site.config import Supervision

# If half of all connections go to a dead replica, one probe in 4,096 finds no other.
_ATTEMPTS = 12
# Few, so that a service that struggles is not burdened.
_ATTEMPTS_WHILE_DOWN = 3
# An attempt gets this share of `slow_s`, and no more than this time, before the next joins it.
_HEAD_START_SHARE = 0.15
_LONGEST_HEAD_START_S = 0.3
# An old connection would hide that no new one can be made.
_RECONNECT_S = 10


class Answered(NamedTuple):
    """The service works."""

    greeting: Greeting


class Unanswered(NamedTuple):
    """A client would have got no service."""

    cause: str


class Unknown(NamedTuple):
    """The trouble is the observer's own, and says nothing of the service."""

    cause: str


Finding = Answered | Unanswered | Unknown


class _Race:
    """Pings that run side by side, of which the first to be answered wins."""

    def __init__(self) -> None:
        self.winner: Link | None = None
        self.errors: list[Exception] = []
        self._attempts: list[asyncio.Task[None]] = []

    def start(self, connect: Callable[[], Awaitable[Link]]) -> None:
        self._attempts.append(asyncio.create_task(self._attempt(connect)))

    @property
    def is_over(self) -> bool:
        return self.winner is not None or not self._running()

    async def wait(self, timeout_s: float | None = None) -> None:
        """Until another attempt has ended, or for the timeout."""
        if not self.is_over:
            await asyncio.wait(
                self._running(), timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED
            )

    async def end(self) -> None:
        await lifecycle.cancel(self._running())

    def _running(self) -> list["asyncio.Task[None]"]:
        return [attempt for attempt in self._attempts if not attempt.done()]

    async def _attempt(self, connect: Callable[[], Awaitable[Link]]) -> None:
        link = None
        try:
            link = await connect()
            await link.ping()
            if link.greeting is None:
                raise RefusedError("it does not say what it runs")
            self.winner = self.winner or link
        except LINK_ERRORS as error:
            self.errors.append(error)
        finally:
            if link is not None and link is not self.winner:
                link.close()


class ServiceProbe(LinkKeeper):
    """Pings one service, again and again."""

    def __init__(self, service_name: str, route: Route, timing: Supervision) -> None:
        super().__init__()
        self._service_name = service_name
        self._route = route
        self._timing = timing
        self._reconnect_at = 0.0
        self._is_down = False

    async def ping(self) -> Finding:
        if time.time() > self._route.credentials.expires_s:
            self.close()
            return Unknown("the probe's certificate has expired: see `vsmgw renew`")
        if time.monotonic() > self._reconnect_at:
            self.close()
            self._reconnect_at = time.monotonic() + _RECONNECT_S
        race = _Race()
        try:
            async with asyncio.timeout(self._timing.timeout_s):
                await self._run(race)
        except OSError as error:
            race.errors.append(error)
        finally:
            await race.end()
            self._link = race.winner
        self._is_down = race.winner is None
        if race.winner is not None and race.winner.greeting is not None:
            return Answered(race.winner.greeting)
        return self._judge(race.errors)

    async def _run(self, race: _Race) -> None:
        if self._is_down:
            attempts = _ATTEMPTS_WHILE_DOWN
            head_start_s = self._timing.timeout_s / (attempts + 1)
        else:
            attempts = _ATTEMPTS
            head_start_s = min(_HEAD_START_SHARE * self._timing.slow_s, _LONGEST_HEAD_START_S)
        if self._link is not None:
            race.start(self._held_link)
            await race.wait(head_start_s)
        if race.winner:
            return
        addresses = await self._route.addresses()
        context = self._route.credentials.context
        for number in range(max(attempts, len(addresses))):
            if race.winner:
                return
            address = addresses[number % len(addresses)]
            race.start(partial(link_to, self._service_name, address, context))
            await race.wait(head_start_s)
        while not race.is_over:
            await race.wait()

    async def _held_link(self) -> Link:
        assert self._link is not None
        return self._link

    def _judge(self, errors: list[Exception]) -> Finding:
        if any(isinstance(error, RefusedError) for error in errors):
            return Unknown(
                "the probe's certificate is refused: it is revoked, or the service runs 0.1.0"
            )
        last = errors[-1]
        if isinstance(last, TimeoutError):
            return Unanswered(f"no answer in {self._timing.timeout_s:g} s")
        if isinstance(last, ssl.SSLCertVerificationError):
            return Unanswered(f"the service's certificate is not accepted: {last.verify_message}")
        return Unanswered(cause_of(last))
