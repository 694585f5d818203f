"""Each reason to hold a connection, and what ends it."""

import asyncio
import gc

import pytest

from tests.formats.telegrams import untimed_sml
from tests.gateway.helpers import readings
from tests.gateway.lmn.host import METER, NEIGHBOUR, acks
from tests.mqtt.client import PINGREQ, PINGRESP, connect, publish
from vsmgw.gateway.lmn.admission import BURST_S
from vsmgw.gateway.lmn.connection import Connection
from vsmgw.gateway.lmn.dispatcher import EVENTS_PER_TURN
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import MeterState


async def test_without_room_it_is_held_until_the_commit_is_done(make_host, clock):
    host = await make_host(max_group_bytes=1)
    meter = await host.connect(keep_alive_s=10)
    host.journal.disk_ready.clear()
    await meter.publish(readings(1, 6))
    await meter.send(PINGREQ)
    await clock.advance(600)
    assert meter.received() == b"", "it was read, or acknowledged"
    assert not meter.is_closed()

    host.journal.disk_ready.set()
    await clock.advance()
    assert meter.received().replace(PINGRESP, b"", 1) == acks(1, 5)
    assert [len(commit.entries) for commit in host.journal.commits] == [1] * 5


async def test_the_keep_alive_starts_afresh_after_a_hold(make_host, clock):
    host = await make_host(max_group_bytes=1)
    meter = await host.connect(keep_alive_s=10)
    host.journal.disk_ready.clear()
    await meter.publish(readings(1, 6))
    await clock.advance(600)
    host.journal.disk_ready.set()
    await clock.advance(14)
    assert not meter.is_closed()
    await clock.advance(3)
    assert meter.is_closed()


async def test_held_connections_resume_oldest_first(make_host, clock):
    host = await make_host(max_group_bytes=1)
    meter = await host.connect()
    neighbour = await host.connect(NEIGHBOUR)
    host.journal.disk_ready.clear()
    await meter.publish(readings(1, 2))
    await meter.publish(readings(2, 5), first=2)
    await neighbour.publish(readings(1, 3))
    host.journal.disk_ready.set()
    await clock.advance()
    order = [name for _, name, _, _ in host.journal.entries]
    assert order == [METER, METER, METER, NEIGHBOUR, METER, NEIGHBOUR]


async def test_connections_that_end_while_held_are_let_go(make_host):
    def count_connections():
        gc.collect()
        return sum(type(each) is Connection for each in gc.get_objects())

    host = await make_host(max_group_bytes=0)
    before = count_connections()
    for _ in range(6):
        # Each takes over from the one before.
        meter = await host.connect()
        await meter.publish(readings(5))
    assert count_connections() - before == 1


async def test_a_burst_lets_others_have_their_turn(host, clock):
    meter = await host.connect()
    neighbour = await host.connect(NEIGHBOUR)
    count = EVENTS_PER_TURN + 20
    burst = [
        publish(f"meters/{METER}/readings", payload, number)
        for number, payload in enumerate(readings(count), 1)
    ]
    meter.socket.sendall(b"".join(burst))
    await neighbour.publish(readings(1))
    order = [name for _, name, _, _ in host.journal.entries]
    assert order.index(NEIGHBOUR) == EVENTS_PER_TURN
    assert meter.received() == acks(1, count)


async def test_a_long_message_lets_others_have_their_turn_and_keeps_its_place(host):
    meter = await host.connect()
    neighbour = await host.connect(NEIGHBOUR)
    long_message = b"".join(map(untimed_sml, range(80)))
    topic = f"meters/{METER}/sml"
    meter.socket.sendall(publish(topic, long_message, 1) + publish(topic, untimed_sml(80), 2))
    await neighbour.publish(readings(1))
    order = [name for _, name, _, _ in host.journal.entries]
    assert order.index(NEIGHBOUR) == 0
    assert host.values() == list(range(81))
    assert meter.received() == acks(1, 2)


async def use_up_the_burst(meter, excess):
    """At one message a second. Sent singly, each of these readings counts as one message."""
    for number in range(1, BURST_S + excess + 1):
        await meter.publish(readings(number, number + 1), first=number)


async def test_past_its_rate_it_is_held_until_the_excess_is_paid_off(make_host, clock):
    host = await make_host(gateway={"messages_per_s": 1})
    meter = await host.connect()
    neighbour = await host.connect(NEIGHBOUR)
    # Its CONNECT has cost one too.
    await clock.advance(1)
    await use_up_the_burst(meter, excess=2)
    await neighbour.publish(readings(1))
    await clock.advance(0.9)
    assert meter.received() == acks(1, BURST_S + 1)
    assert neighbour.received() == acks(1, 1)

    await clock.advance(0.2)
    assert meter.received() == acks(BURST_S + 2, BURST_S + 2)
    await clock.advance(60)
    assert host.stats.throttled.value == 2, "a pause was charged for"


async def test_connecting_again_gives_no_new_burst(make_host):
    host = await make_host(gateway={"messages_per_s": 1})
    await use_up_the_burst(await host.connect(), excess=0)
    again = await host.connect()
    await again.publish(readings(1))
    assert again.received() == b""


async def test_a_long_message_counts_as_several(make_host):
    host = await make_host(gateway={"messages_per_s": 1})
    meter = await host.connect()
    await meter.publish([readings(1)[0] + b" " * 1024 * BURST_S])
    assert host.stats.throttled.value == 1


async def test_a_peer_that_takes_no_replies_is_not_read_until_it_does(make_host, clock):
    host = await make_host(gateway={"messages_per_s": 1e9})
    meter = await host.connect()
    sent_bytes = 0
    with pytest.raises(BlockingIOError):
        while sent_bytes < 8 << 20:
            sent_bytes += meter.socket.send(PINGREQ * 512)
            await clock.advance()
    replies = b""
    while more := meter.received():
        replies += more
        await clock.advance()
    assert replies == PINGRESP * (sent_bytes // 2)


class OtherReplicas:
    """The part of a ShardCoordinator that the LMN side uses."""

    def __init__(self):
        self.is_reachable = True
        self.state = MeterState("gw-00001", claim=1)

    async def claim(self, meters):
        await asyncio.sleep(1)
        if not self.is_reachable:
            raise UnavailableError("the database is away")
        return dict.fromkeys(meters, self.state)


async def test_among_replicas_it_is_held_until_its_state_is_fetched(make_host, clock):
    replicas = OtherReplicas()
    whole = untimed_sml(7)
    replicas.state.rests = {"sml": whole[:30]}
    replicas.is_reachable = False
    host = await make_host(coordinator=replicas)
    meter = host.open()
    await meter.send(connect() + publish(f"meters/{METER}/sml", whole[30:]))
    await meter.send(PINGREQ)
    await clock.advance(10)
    assert meter.received() == b"\x20\2\0\0"

    replicas.is_reachable = True
    await clock.advance(2)
    assert meter.received() == PINGRESP + acks(1, 1)
    assert host.values() == [7]


async def test_a_meter_that_another_replica_took_gets_no_ack(make_host, clock):
    host = await make_host(coordinator=OtherReplicas())
    meter = await host.connect()
    await clock.advance(2)
    host.committer.group.commit.fenced.add(METER)
    await meter.publish(readings(1))
    assert meter.received() == b""
    assert meter.is_closed()
