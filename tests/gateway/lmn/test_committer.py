"""An ack follows the commit."""

import asyncio

from tests.gateway.helpers import readings
from tests.gateway.lmn.host import METER, NEIGHBOUR, acks
from tests.mqtt.client import PINGREQ, PINGRESP, puback, pubrel


async def test_an_ack_waits_for_the_disk_and_a_ping_does_not(host, clock):
    meter = await host.connect()
    host.journal.disk_ready.clear()
    await meter.publish(readings(1, 3))
    await meter.send(PINGREQ)
    await clock.advance(60)
    assert meter.received() == PINGRESP
    assert round(host.committer.stuck_s()) == 60

    host.journal.disk_ready.set()
    await clock.advance()
    assert meter.received() == acks(1, 2)
    assert host.values() == [1, 2]
    assert host.committer.stuck_s() == 0


async def test_what_arrives_during_a_commit_shares_the_next(host, clock):
    meter = await host.connect()
    neighbour = await host.connect(NEIGHBOUR)
    host.journal.disk_ready.clear()
    for second in range(1, 4):
        await meter.publish(readings(second, second + 1), first=second)
        await neighbour.publish(readings(second, second + 1), first=second)
    host.journal.disk_ready.set()
    await clock.advance()
    assert [len(commit.entries) for commit in host.journal.commits] == [1, 5]
    assert meter.received() == neighbour.received() == acks(1, 3)


async def test_a_failed_commit_is_tried_until_it_succeeds(host, clock):
    meter = await host.connect()
    host.journal.problem = "the disk is full"
    await meter.publish(readings(1, 2))
    await clock.advance(10)
    assert meter.received() == b""
    assert host.committer.problem == "the disk is full"
    # The pauses double from 20 ms to 320 ms, which takes 0.62 s, and then stay at 0.5 s.
    assert host.stats.commit_errors.value == 6 + 18

    host.journal.problem = None
    await clock.advance(0.5)
    assert meter.received() == acks(1, 1)
    assert host.values() == [1]
    assert host.committer.problem is None


async def test_a_release_is_answered_after_the_acks_before_it(host, clock):
    meter = await host.connect()
    host.journal.disk_ready.clear()
    await meter.publish(readings(1, 2))
    await meter.send(pubrel(9))
    assert meter.received() == b""
    host.journal.disk_ready.set()
    await clock.advance()
    assert meter.received() == puback(1) + b"\x70\2\0\x09"


async def test_stopping_saves_the_states_and_reads_no_more(host, clock):
    meter = await host.connect()
    await meter.publish(readings(1, 2))
    await clock.advance(5)
    await meter.publish(readings(2, 3), first=2)
    last_seen_us = host.meters.last_seen_us(METER)
    assert (await host.journal.meter_states())[METER].seen_us < last_seen_us

    host.lmn.stop_reading()
    await asyncio.wait_for(host.committer.drained(), 1)
    await meter.publish(readings(3, 4), first=3)
    assert (await host.journal.meter_states())[METER].seen_us == last_seen_us
    assert meter.received() == acks(1, 2)
