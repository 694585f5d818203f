"""Follows a household's readings on the HAN, as any consumer may, and publishes the latest.

It is a process of its own, so nothing that the broker does can reach intake.
"""

import asyncio
import math
import random
import ssl
import time
from contextlib import suppress
from typing import Any, NamedTuple

import aiohttp
import aiomqtt

from vsmgw.clients.homeassistant.entities import Entities
from vsmgw.errors import VsmgwError
from vsmgw.metering.periods import MINUTE_US
from vsmgw.metering.times import format_time, now_us, parse_time
from vsmgw.pki.tls import client_context
from vsmgw.service import lifecycle, logs
from vsmgw.site import Site

_FIRST_LOOK_US = 60 * MINUTE_US
# Meters' clocks differ, so each look goes back a little before the newest reading.
_OVERLAP_US = 5 * MINUTE_US
_STRAGGLERS_EVERY_S = 60
_SHORTEST_RETRY_S = 1
_LONGEST_RETRY_S = 5


class Broker(NamedTuple):
    host: str
    port: int
    username: str | None
    password: str | None
    tls: ssl.SSLContext | None


def _heed_cancellation() -> None:
    """Before Python 3.12, aiomqtt's wait_for drops a cancellation that comes with an ack."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


async def _pause_before_retry() -> None:
    await asyncio.sleep(random.uniform(_SHORTEST_RETRY_S, _LONGEST_RETRY_S))


class Publisher:
    """Polls the gateway in one task and publishes in another, so that either side may be away."""

    def __init__(
        self, site: Site, gateway: str, tenant: int, broker: Broker, prefix: str, every_s: float
    ) -> None:
        self._site = site
        self._gateway = gateway
        self._tenant = tenant
        self._broker = broker
        self._every_s = every_s
        self._entities = Entities(site.registry().site, gateway, prefix)
        self._from_us = now_us() - _FIRST_LOOK_US
        self._stragglers_at = -math.inf
        self._is_reachable = False
        self._polled = asyncio.Event()

    async def run(self, stop: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._follow()), group.create_task(self._publish())]
            await stop.wait()
            await lifecycle.cancel(tasks)

    async def _follow(self) -> None:
        while True:
            try:
                # Afresh after each failure: the gateway may have moved, or its keys been renewed.
                async with self._han_session() as session:
                    while True:
                        await self._poll(session)
                        await self._fetch_stragglers(session)
                        self._is_reachable = True
                        self._polled.set()
                        await asyncio.sleep(self._every_s)
            except (aiohttp.ClientError, OSError) as error:
                logs.warning("cannot read from the gateway", detail=str(error))
            self._is_reachable = False
            self._polled.set()
            await _pause_before_retry()

    def _han_session(self) -> aiohttp.ClientSession:
        site = self._site
        registry = site.registry()
        address = site.address(registry, registry.gateways[self._gateway].host, "han")
        context = client_context(site.ca_cert, *site.client("consumer", self._gateway))
        # A new tenant's certificate lies at the same path, and the registry has them before it.
        if site.registry().gateways[self._gateway].last_tenant != self._tenant:
            raise VsmgwError(f"{self._gateway} has a new tenant, whose data is not for this broker")
        return aiohttp.ClientSession(
            f"https://{address}",
            connector=aiohttp.TCPConnector(ssl=context),
            timeout=aiohttp.ClientTimeout(30),
        )

    async def _poll(self, session: aiohttp.ClientSession) -> None:
        path: str | None = f"/api/readings?from={format_time(self._from_us)}"
        while path:
            async with session.get(path, raise_for_status=True) as response:
                page: dict[str, Any] = await response.json()
            self._entities.update(page["readings"])
            plausible = [reading for reading in page["readings"] if reading["status"] == "ok"]
            if plausible:
                newest_us = min(parse_time(plausible[-1]["time"]), now_us())
                self._from_us = max(self._from_us, newest_us - _OVERLAP_US)
            path = page["next"]

    async def _fetch_stragglers(self, session: aiohttp.ClientSession) -> None:
        """A meter that sends rarely, or whose clock lags, has its latest reading further back."""
        if time.monotonic() - self._stragglers_at < _STRAGGLERS_EVERY_S:
            return
        self._stragglers_at = time.monotonic()
        async with session.get("/api/counters") as response:
            # A host of release 0.1.0 has no such route.
            counters = (await response.json())["counters"] if response.ok else []
        for time_us in {parse_time(counter["time"]) for counter in counters}:
            if time_us < self._from_us:
                query = {"from": format_time(time_us), "to": format_time(time_us + 1)}
                async with session.get(
                    "/api/readings", params=query, raise_for_status=True
                ) as response:
                    self._entities.update((await response.json())["readings"])

    async def _publish(self) -> None:
        broker = self._broker
        will = aiomqtt.Will(self._entities.availability_topic, "offline", qos=1, retain=True)
        while True:
            try:
                async with aiomqtt.Client(
                    broker.host,
                    broker.port,
                    username=broker.username,
                    password=broker.password,
                    tls_context=broker.tls,
                    will=will,
                ) as client:
                    logs.info("publishing", broker=f"{broker.host}:{broker.port}")
                    await self._publish_changes(client)
            except aiomqtt.MqttError as error:
                logs.warning("cannot publish", detail=str(error))
            _heed_cancellation()
            await _pause_before_retry()

    async def _publish_changes(self, client: aiomqtt.Client) -> None:
        availability_topic = self._entities.availability_topic
        sent: dict[str, str] = {}
        try:
            while True:
                self._polled.clear()
                availability = "online" if self._is_reachable else "offline"
                messages = {**self._entities.messages, availability_topic: availability}
                # This one goes each time, which is how a lost broker is noticed.
                sent.pop(availability_topic, None)
                for topic, text in messages.items():
                    if sent.get(topic) != text:
                        await client.publish(topic, text, qos=1, retain=True)
                        sent[topic] = text
                _heed_cancellation()
                await self._polled.wait()
        except asyncio.CancelledError:
            # A clean goodbye does not trigger the Will.
            with suppress(aiomqtt.MqttError):
                await client.publish(availability_topic, "offline", qos=1, retain=True, timeout=2)
            raise
