"""How the reader spends the latency budget, with the default settings."""

import pytest

from tests.gateway.helpers import readings
from tests.gateway.lmn.host import NEIGHBOUR, acks
from tests.mqtt.client import publish
from vsmgw.gateway.lmn.reader import FOLLOW_UPS_TO_HURRY
from vsmgw.gateway.pace import Pace

TICK_S = 0.05


@pytest.fixture
async def meters(make_host, clock):
    host = await make_host(gateway={"latency_ms": 100})
    clients = [await host.connect(), await host.connect(NEIGHBOUR)]
    await clock.advance(1)
    return host, *clients


async def test_a_message_to_a_quiet_host_waits_for_nothing(meters):
    _, meter, _ = meters
    await meter.publish(readings(1))
    assert meter.received() == acks(1, 1)


async def test_what_arrives_within_a_tick_shares_one_commit_at_its_end(meters, clock):
    host, meter, neighbour = meters
    first, second, third = readings(3)
    await meter.publish([first])
    await clock.advance(0.01)
    await neighbour.publish([first])
    await clock.advance(0.01)
    await meter.publish([second], first=2)
    await neighbour.publish([third], first=2)
    await clock.advance(TICK_S - 0.021)
    assert neighbour.received() == b""
    await clock.advance(0.002)
    assert (meter.received(), neighbour.received()) == (acks(1, 2), acks(1, 2))
    assert [len(commit.entries) for commit in host.journal.commits] == [1, 3]


async def test_a_meter_that_waits_for_each_ack_is_not_held_to_the_ticks(meters, clock):
    host, meter, neighbour = meters
    began_s = clock.elapsed_s
    for number, payload in enumerate(readings(200), 1):
        await meter.publish([payload], first=number)
        while not meter.received():
            await clock.advance(0.001)
    assert clock.elapsed_s - began_s < (FOLLOW_UPS_TO_HURRY + 0.5) * TICK_S

    # Afterwards the host rests again.
    await clock.advance(1)
    await meter.publish(readings(201)[-1:], first=201)
    await neighbour.publish(readings(1))
    assert (meter.received(), neighbour.received()) == (acks(201, 201), b"")
    await clock.advance(TICK_S)
    assert len(host.journal.entries) == 202


async def test_a_host_that_stops_while_it_rests_reads_no_more(meters, clock):
    host, meter, neighbour = meters
    await meter.publish(readings(1))
    neighbour.socket.sendall(publish(f"meters/{NEIGHBOUR}/readings", readings(1)[0], 1))
    host.lmn.stop_reading()
    await clock.advance(1)
    assert (host.values(NEIGHBOUR), neighbour.received()) == ([], b"")


@pytest.mark.parametrize(
    ("latency_ms", "tick_s", "interval_s"),
    [(0, 0, 0.001), (20, 0.01, 0.005), (100, 0.05, 0.025), (15_000, 0.05, 7.475)],
)
def test_a_large_budget_delays_forwarding_and_no_ack(latency_ms, tick_s, interval_s):
    pace = Pace(latency_ms)
    assert (pace.tick_s, pace.request_interval_s) == pytest.approx((tick_s, interval_s))


def test_a_tick_leaves_time_for_the_slowest_recent_delivery():
    pace = Pace(100)

    def after(*deliveries_s):
        for seconds in deliveries_s:
            pace.note_delivery(seconds)
        return pytest.approx(pace.tick_s)

    assert after(*[0.005] * 50) == 0.087
    assert after(0.03) == 0.062
    assert after(0.005) == 0.0635
    assert after(3600) == 0.05
    assert after(*[0.005] * 50) == 0.087
    # A clock that was set back.
    assert after(*[-60] * 1000) == 0.092
