"""Frames that are split over messages, and what counts as a resend."""

from hashlib import blake2b

import pytest

from meter_emulator.encoders.p1 import telegram
from tests.formats.telegrams import in_pieces, untimed_sml
from tests.gateway.lmn.host import METER, NEIGHBOUR, acks
from tests.memory import packed
from tests.mqtt.client import puback
from vsmgw.formats.firmware import Reader, parse_mapping
from vsmgw.gateway.lmn.resends import MIN_DIGESTS
from vsmgw.site.provisioning import provision
from vsmgw.storage.journal import Commit, MeterState


def untimed_p1(energy_wh):
    return telegram([f"1-0:1.8.0({energy_wh}*Wh)"])


@pytest.fixture(params=["p1", "esphome"])
def repeating(request, host):
    """The topic and a payload of a meter that may truly send the same bytes twice."""
    if request.param == "p1":
        return "p1", untimed_p1(5)
    with provision(host.site) as provisioner:
        provisioner.meter(METER).reader = Reader("esphome", parse_mapping(["in=1-0:1.8.0:Wh"]))
    return "x/sensor/in/state", b"5"


async def test_equal_readings_of_a_meter_that_stands_still_are_all_kept(host, repeating):
    topic, payload = repeating
    meter = await host.connect()
    await meter.publish([payload] * 2, topic)
    # With an old packet id, as after a reboot. Then with DUP, as if its first try had been lost.
    await meter.publish([payload], topic, first=1)
    await meter.publish([payload], topic, first=3, dup=True)
    await meter.publish([payload] * 2, topic, qos=0)
    assert host.values() == [5] * 6


@pytest.mark.parametrize("qos", [1, 2])
async def test_a_resent_message_is_stored_once_also_after_a_crash(make_host, host, repeating, qos):
    topic, payload = repeating
    meter = await host.connect()
    await meter.publish([payload] * 2, topic, qos=qos)
    first_replies = meter.received()

    host = await make_host(host)
    meter = await host.connect()
    await meter.publish([payload] * 2, topic, qos=qos, dup=True)
    assert meter.received() == first_replies
    assert host.values() == [5, 5]
    assert host.stats.duplicated.value == 2


async def test_dup_proves_nothing_from_a_client_that_uses_one_packet_id(host):
    meter = await host.connect()
    await meter.publish([untimed_p1(4)], "p1")
    await meter.publish([untimed_p1(5)], "p1")
    await meter.publish([untimed_p1(5)], "p1", dup=True)
    assert host.values() == [4, 5, 5]


async def test_dup_with_another_payload_is_a_new_reading(host):
    meter = await host.connect()
    await meter.publish([untimed_p1(4)], "p1")
    await meter.publish([untimed_p1(5)], "p1", dup=True)
    assert host.values() == [4, 5]


async def test_the_ack_of_a_resend_waits_for_the_first_copys_commit(host, clock):
    host.journal.disk_ready.clear()
    meter = await host.connect()
    await meter.publish([untimed_p1(5)], "p1")
    again = await host.connect()
    await again.publish([untimed_p1(5)], "p1", dup=True)
    assert again.received() == b""
    host.journal.disk_ready.set()
    await clock.advance()
    assert again.received() == acks(1, 1)
    assert host.values() == [5]


async def test_a_unique_frame_is_stored_once_however_it_comes_again(host):
    meter = await host.connect()
    one = untimed_sml(1)
    await meter.publish([one + one, one + untimed_sml(2), *in_pieces(one, 50)], "sml")
    assert host.values() == [1, 2]
    assert host.stats.duplicated.value == 3


async def test_more_than_256_in_flight_are_recognised_after_an_outage(
    make_host, host, clock, repeating
):
    topic, payload = repeating
    meter = await host.connect()
    await meter.publish([payload] * 300, topic)
    await clock.advance(3600)

    host = await make_host(host)
    meter = await host.connect()
    await meter.publish([payload], topic, first=301)
    await meter.publish([payload] * 300, topic, dup=True)
    assert len(host.values()) == 301


async def test_packet_ids_that_start_anew_do_not_hide_a_resend(host):
    meter = await host.connect()
    await meter.publish(map(untimed_p1, range(50)), "p1")
    meter = await host.connect()
    await meter.publish(map(untimed_p1, range(50, 60)), "p1")
    await meter.publish(map(untimed_p1, range(50, 60)), "p1", dup=True)
    assert host.values() == list(range(60))


async def test_all_frames_of_the_latest_message_are_remembered(host):
    meter = await host.connect()
    numbers = range(MIN_DIGESTS + 50)
    await meter.publish([b"".join(map(untimed_sml, numbers))] * 2, "sml")
    assert host.values() == list(numbers)


@pytest.mark.parametrize(("topic", "build"), [("sml", untimed_sml), ("p1", untimed_p1)])
async def test_a_resent_piece_does_not_spoil_its_frame(make_host, host, topic, build):
    first, second, *others = in_pieces(build(3), 15)
    meter = await host.connect()
    await meter.publish([first, second], topic)

    host = await make_host(host)
    meter = await host.connect()
    await meter.publish([second, *others], topic, first=2, dup=True)
    assert host.values() == [3]
    assert host.journal.rejected == []


async def test_meters_do_not_share_frames(host):
    meter = await host.connect()
    neighbour = await host.connect(NEIGHBOUR)
    data = untimed_sml(1)
    await meter.publish([data[:30]], "sml")
    await neighbour.publish([data], "sml")
    await meter.publish([data[30:]], "sml", first=2)
    assert host.values() == host.values(NEIGHBOUR) == [1]


async def test_frames_that_arrive_together_get_rising_times(host, clock):
    meter = await host.connect()
    arrival_us = clock.now_us()
    await meter.publish([b"".join(map(untimed_sml, range(3)))], "sml")
    assert [time_us - arrival_us for _, _, time_us, _ in host.journal.entries] == [0, 1, 2]


async def test_digests_and_rests_keep_their_stored_form(make_host, host):
    known = untimed_sml(1)
    split = untimed_sml(2)
    digests = [blake2b(data, digest_size=8).digest() for data in (known, puback(1) + split[:30])]
    state = MeterState("gw-00001", b"".join(digests), {"sml": split[:30]})
    await host.journal.append(Commit(states=packed({METER: state})))

    host = await make_host(host)
    meter = await host.connect()
    await meter.publish([split[:30], split[30:], known], "sml", dup=True)
    assert host.values() == [2]
    assert host.journal.rejected == []
