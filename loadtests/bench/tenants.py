"""Tenants who ask for their readings. Run as a process, so that no meter's work is in their times.

It reads a `Plan` as one line, connects, and prints an empty line. Then it asks, and prints an
`Outcome`. If it cannot go on, it says why on stderr and exits with 1.
"""

import asyncio
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path

import msgspec

from loadtests.bench import han_client
from loadtests.bench.han_client import HanClient
from vsmgw.errors import VsmgwError
from vsmgw.site.layout import Address, Paths


class Tenant(msgspec.Struct):
    """Who asks, where, and for what."""

    gateway: str
    address: Address
    target: str


class Plan(msgspec.Struct):
    """The tenants take turns, at `rate` requests a second from all of them together."""

    site: str
    tenants: list[Tenant]
    rate: float
    seconds: float


class Outcome(msgspec.Struct):
    """What the tenants saw. An answer to the same request should always be the same."""

    # For each request, in seconds since the first was due.
    ended_s: list[float] = []
    latencies_ms: list[float] = []
    # By gateway, how often each answer came.
    answers: dict[str, dict[str, int]] = {}


async def _ask_in_turn(
    client: HanClient, tenant: Tenant, began: float, due_s: list[float], outcome: Outcome
) -> None:
    answers = outcome.answers.setdefault(tenant.gateway, {})
    for offset_s in due_s:
        # A request that the answer before has held up counts from when it was due.
        started = began + offset_s
        if time.monotonic() < started:
            await asyncio.sleep(started - time.monotonic())
            started = time.monotonic()
        answer = await client.ask(tenant.target)
        ended = time.monotonic()
        outcome.ended_s.append(ended - began)
        outcome.latencies_ms.append(1000 * (ended - started))
        text = answer.decode(errors="replace")
        answers[text] = answers.get(text, 0) + 1


async def _follow(plan: Plan) -> Outcome:
    paths = Paths(Path(plan.site))
    outcome = Outcome()
    requests = max(1, round(plan.rate * plan.seconds))
    async with AsyncExitStack() as stack:
        clients = []
        for tenant in plan.tenants:
            credentials = paths.client("consumer", tenant.gateway)
            connection = han_client.connect(tenant.address, paths.ca_cert, *credentials)
            client = await stack.enter_async_context(connection)
            await client.ask(tenant.target)
            clients.append(client)
        print(flush=True)
        began = time.monotonic()
        asking = []
        for place, (client, tenant) in enumerate(zip(clients, plan.tenants, strict=True)):
            due_s = [turn / plan.rate for turn in range(place, requests, len(clients))]
            asking.append(_ask_in_turn(client, tenant, began, due_s, outcome))
        await asyncio.gather(*asking)
    return outcome


def main() -> None:
    plan = msgspec.json.decode(sys.stdin.buffer.readline(), type=Plan)
    try:
        outcome = asyncio.run(_follow(plan))
    except VsmgwError as error:
        sys.exit(str(error))
    sys.stdout.buffer.write(msgspec.json.encode(outcome))


if __name__ == "__main__":
    main()
