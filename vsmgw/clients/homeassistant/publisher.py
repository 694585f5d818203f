"""Follows a household's readings on the HAN, as any consumer may, and publishes the latest.

It is a process of its own, so nothing that the broker does can reach intake.
"""

import asyncio
import random
import ssl
from contextlib import suppress
from typing import Any, NamedTuple

import aiohttp
import aiomqtt

from vsmgw.clients.homeassistant.entities import Entities
from vsmgw.metering.times import format_time, now_us, parse_time
from vsmgw.pki.tls import client_context
from vsmgw.service import lifecycle, logs
from vsmgw.site import Site

_FIRST_LOOK_US = 3600 * 10**6
# Meters' clocks differ, so each look goes back a little before the newest reading.
_OVERLAP_US = 5 * 60 * 10**6
_RETRY_S = (1, 5)


class Broker(NamedTuple):
    host: str
    port: int
    username: str | None
    password: str | None
    tls: ssl.SSLContext | None


def _heed_cancellation() -> None:
    """aiomqtt waits with wait_for, which before Python 3.12 drops one that comes with an ack."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


class Publisher:
    def __init__(
        self, site: Site, gateway: str, broker: Broker, prefix: str, every_s: float
    ) -> None:
        self._site, self._gateway, self._broker, self._every_s = site, gateway, broker, every_s
        registry = site.registry()
        self._entities = Entities(registry.site, gateway, prefix)
        self._from_us = now_us() - _FIRST_LOOK_US
        self._news, self._reachable = asyncio.Event(), False

    async def _look(self, session: aiohttp.ClientSession) -> None:
        path: str | None = f"/api/readings?from={format_time(self._from_us)}"
        while path:
            async with session.get(path, raise_for_status=True) as response:
                page: dict[str, Any] = await response.json()
            self._entities.update(page["readings"])
            if times := [each["time"] for each in page["readings"] if each["status"] == "ok"]:
                self._from_us = max(
                    self._from_us, min(parse_time(times[-1]), now_us()) - _OVERLAP_US
                )
            path = page["next"]

    async def _follow(self) -> None:
        site, timeout = self._site, aiohttp.ClientTimeout(30)
        while True:
            try:
                # Afresh after each failure: the gateway may have moved, or its keys been renewed.
                registry = site.registry()
                address = site.address(registry, registry.gateways[self._gateway].host, "han")
                context = client_context(site.ca_cert, *site.client("consumer", self._gateway))
                connector = aiohttp.TCPConnector(ssl=context)
                async with aiohttp.ClientSession(
                    f"https://{address}", connector=connector, timeout=timeout
                ) as session:
                    while True:
                        await self._look(session)
                        self._reachable = True
                        self._news.set()
                        await asyncio.sleep(self._every_s)
            except (aiohttp.ClientError, OSError) as error:
                logs.warning("cannot read from the gateway", detail=str(error))
            self._reachable = False
            self._news.set()
            await asyncio.sleep(random.uniform(*_RETRY_S))

    async def _publish(self) -> None:
        broker, topic = self._broker, self._entities.availability_topic
        while True:
            sent: dict[str, str] = {}
            try:
                async with aiomqtt.Client(
                    broker.host,
                    broker.port,
                    username=broker.username,
                    password=broker.password,
                    tls_context=broker.tls,
                    will=aiomqtt.Will(topic, "offline", qos=1, retain=True),
                ) as client:
                    logs.info("publishing", broker=f"{broker.host}:{broker.port}")
                    try:
                        while True:
                            self._news.clear()
                            # Each time, since that is also how a lost broker is noticed.
                            sent.pop(topic, None)
                            state = {topic: "online" if self._reachable else "offline"}
                            for name, text in {**self._entities.messages, **state}.items():
                                if sent.get(name) != text:
                                    await client.publish(name, text, qos=1, retain=True)
                                    sent[name] = text
                            _heed_cancellation()
                            await self._news.wait()
                    except asyncio.CancelledError:
                        # A clean goodbye does not trigger the Will.
                        with suppress(aiomqtt.MqttError):
                            await client.publish(topic, "offline", qos=1, retain=True, timeout=2)
                        raise
            except aiomqtt.MqttError as error:
                logs.warning("cannot publish", detail=str(error))
            _heed_cancellation()
            await asyncio.sleep(random.uniform(*_RETRY_S))

    async def run(self, stop: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._follow()), group.create_task(self._publish())]
            await stop.wait()
            await lifecycle.cancel(tasks)
