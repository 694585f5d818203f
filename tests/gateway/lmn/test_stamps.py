"""Messages whose client says when it read them."""

import pytest

from meter_emulator.encoders.p1 import telegram
from tests.formats.telegrams import untimed_sml
from tests.gateway.lmn.host import METER
from tests.mqtt.client import connect, user_properties
from vsmgw.metering import body
from vsmgw.metering.periods import HOUR_US, MINUTE_US
from vsmgw.metering.times import format_time, parse_time


def untimed(energy_wh):
    return telegram([f"1-0:1.8.0({energy_wh}*Wh)"])


async def send(meter, payload, read_us, topic="p1", **more):
    stamp = {"read-at": format_time(read_us)} | {k.replace("_", "-"): v for k, v in more.items()}
    await meter.publish([payload], topic, properties=user_properties(stamp))


def stored(host):
    return [body.unpack(time_us, data) for _, _, time_us, data in host.journal.entries]


def times(host):
    return [reading.time_us for reading in stored(host)]


async def test_a_frame_without_a_clock_gets_the_time_at_which_it_was_read(host, clock):
    meter = await host.connect(version=5)
    read_us = clock.now_us() - 3 * HOUR_US
    await send(meter, untimed(5), read_us)
    await send(meter, untimed(5), read_us + MINUTE_US)
    await send(meter, untimed_sml(6), read_us + 2 * MINUTE_US, "sml")
    assert times(host) == [read_us, read_us + MINUTE_US, read_us + 2 * MINUTE_US]
    assert {reading.status for reading in stored(host)} == {"ok"}


async def test_a_frame_with_a_clock_keeps_its_own_time(host, clock):
    meter = await host.connect(version=5)
    await send(meter, telegram(["0-0:1.0.0(250114081500W)", "1-0:1.8.0(5*Wh)"]), clock.now_us())
    assert times(host) == [parse_time("2025-01-14T07:15:00Z")]


async def test_a_resend_with_a_corrected_time_is_stored_once_also_after_a_crash(
    make_host, host, clock
):
    read_us = clock.now_us() - HOUR_US
    await send(await host.connect(version=5), untimed(5), read_us, frame_id="a")
    host = await make_host(host)
    meter = await host.connect(version=5)
    await send(meter, untimed(5), read_us + 7, frame_id="a")
    await send(meter, untimed(5), read_us + MINUTE_US, frame_id="b")
    assert times(host) == [read_us, read_us + MINUTE_US]


@pytest.mark.parametrize("doubt", [{}, {"clock": "doubtful"}])
async def test_frames_with_one_stamp_get_times_of_their_own(host, clock, doubt):
    meter = await host.connect(version=5)
    read_us = clock.now_us() - HOUR_US
    await send(meter, untimed(5) + untimed(6), read_us, **doubt)
    await send(meter, untimed(7), read_us, **doubt)
    assert times(host) == [read_us, read_us + 1, read_us + 2]
    statuses = {reading.status for reading in stored(host)}
    assert statuses == {"clock_doubtful" if doubt else "ok"}


async def test_a_backlog_of_a_frozen_clock_gets_the_times_of_reading(host, clock):
    meter = await host.connect(version=5)
    first_us = clock.now_us() - HOUR_US
    for minute in range(10):
        frozen = telegram(["0-0:1.0.0(250114081500W)", f"1-0:1.8.0({100 + minute}*Wh)"])
        await send(meter, frozen, first_us + minute * MINUTE_US)
    assert times(host)[-4:] == [first_us + minute * MINUTE_US for minute in range(6, 10)]


async def test_a_broken_frame_is_quarantined_as_of_its_reading_and_spoils_no_other(host, clock):
    meter = await host.connect(version=5)
    read_us = clock.now_us() - HOUR_US
    await send(meter, untimed_sml(5)[:-9], read_us, "sml")
    await send(meter, untimed_sml(6), read_us + 1, "sml")
    assert host.values() == [6]
    rejected = [(each.cause, each.received_us) for each in host.journal.rejected]
    assert rejected == [("truncated", read_us)]


async def test_a_stamped_message_leaves_an_unfinished_frame_of_a_stream_alone(host, clock):
    meter = await host.connect(version=5)
    await meter.publish([untimed_sml(6)[:30]], "sml")
    await send(meter, untimed_sml(5), clock.now_us() - HOUR_US, "sml")
    await meter.publish([untimed_sml(6)[30:]], "sml", first=2)
    assert host.values(METER) == [5, 6]


@pytest.mark.parametrize("text", ["", "yesterday", "2026-01-14T07:15:00", "0001-01-01T00:00+01:00"])
async def test_a_stamp_that_is_no_time_is_quarantined_with_its_frame(host, text):
    meter = await host.connect(version=5)
    await meter.publish([untimed(5)], "p1", properties=user_properties({"read-at": text}))
    assert host.values() == []
    assert [(each.cause, each.payload) for each in host.journal.rejected] == [
        ("bad_time", untimed(5))
    ]


@pytest.mark.parametrize(
    ("asks", "is_doubtful", "is_told"),
    [(True, False, True), (False, False, False), (True, True, False)],
)
async def test_the_host_tells_its_time_if_it_is_asked_and_sure(
    host, clock, monkeypatch, asks, is_doubtful, is_told
):
    monkeypatch.setattr(clock, "is_doubtful", lambda: is_doubtful)
    client = host.open()
    await client.send(connect(5, properties=user_properties({"tell-time": "yes"} if asks else {})))
    told = user_properties({"time": format_time(clock.now_us())})
    assert (told in client.received()) == is_told


async def test_messages_with_one_stamp_get_times_of_their_own_across_a_crash(
    make_host, host, clock
):
    read_us = clock.now_us() - MINUTE_US
    meter = await host.connect(version=5)
    # Only the first of these saves the meter's whole state.
    await send(meter, untimed(4), read_us - MINUTE_US)
    await send(meter, untimed(5), read_us)
    host = await make_host(host)
    meter = await host.connect(version=5)
    await send(meter, untimed(6), read_us)
    await send(meter, untimed(7), read_us)
    assert times(host)[1:] == [read_us, read_us + 1, read_us + 2]
