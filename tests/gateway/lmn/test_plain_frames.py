"""The fast path for frames of a known layout stores just what the full path does."""

import random
from decimal import Decimal

import pytest

from meter_emulator.encoders import encode_sml
from tests.gateway.lmn.host import METER, NEIGHBOUR
from vsmgw.formats import format_named
from vsmgw.formats.sml import SmlDecoder
from vsmgw.metering.reading import Reading, Value
from vsmgw.site.provisioning import provision


def frame(energy_wh, time_us=None):
    values = {"1-0:1.8.0": Value(Decimal(energy_wh), "Wh")}
    return encode_sml(Reading(time_us, values, "1EMH0000012345"), sequence=energy_wh)


@pytest.fixture
def shortcuts(monkeypatch):
    """The frames that took the shortcut. Set `is_off` to close it."""

    class Watched(SmlDecoder):
        is_off = False
        taken = 0

        def to_body(self, data):
            found = None if self.is_off else super().to_body(data)
            self.taken += found is not None
            return found

    decoder = Watched()
    monkeypatch.setattr(format_named("sml"), "decoder", decoder)
    return decoder


def messy_messages(source, start_us):
    """Frames with and without a time, some of them cut, repeated, joined, falling or damaged."""
    sent = [frame(1000)]
    for number in range(1001, 1150):
        time_us = start_us + source.choice([number, number - 1]) * 10**6 if number > 1100 else None
        data = frame(number, time_us)
        cut = source.randrange(1, len(data))
        unusual = [
            [data[:cut], data[cut:]],
            [data, source.choice(sent)],
            [data + frame(number + 500)],
            [frame(number - 900)],
            [data[:cut]],
        ]
        yield from source.choice(unusual) if source.random() < 0.25 else [data]
        sent.append(data)


async def test_both_paths_store_the_same_also_across_crashes(make_host, clock, shortcuts):
    host = await make_host()
    source = random.Random(3)
    start_us = clock.now_us() // 10**6 * 10**6 - 1100 * 10**6
    for number, message in enumerate(list(messy_messages(source, start_us))):
        if number % 25 == 0:
            host = await make_host(host)
            fast = await host.connect(METER)
            full = await host.connect(NEIGHBOUR)
        for client in (fast, full):
            shortcuts.is_off = client is full
            await client.publish([message], "sml", first=number + 1)
        await clock.advance(1)

    def stored(meter):
        entries = host.journal.entries
        return [(round(at / 1e5), data) for _, name, at, data in entries if name == meter]

    assert stored(METER) == stored(NEIGHBOUR)
    assert shortcuts.taken > 80


async def test_a_frame_that_comes_again_after_a_crash_is_stored_once(make_host, shortcuts):
    host = await make_host()
    meter = await host.connect()
    frames = [frame(number) for number in range(1000, 1010)]
    for data in frames:
        await meter.publish([data], "sml")
    assert shortcuts.taken == 9
    assert sum(len(commit.states) for commit in host.journal.commits) == 1
    host = await make_host(host)
    meter = await host.connect()
    await meter.publish(frames, "sml")
    assert host.values() == list(range(1000, 1010))


async def test_a_clock_that_was_just_declared_wrong_is_ignored(host, clock, shortcuts):
    meter = await host.connect()
    wrong_us = clock.now_us() // 10**6 * 10**6 - 3600 * 10**6
    await meter.publish([frame(1000, wrong_us)], "sml")
    with provision(host.site) as provisioner:
        provisioner.meter(METER).ignores_clock = True
    await meter.publish([frame(1001, wrong_us + 10**6)], "sml")
    _, _, time_us, _ = host.journal.entries[-1]
    assert (shortcuts.taken, time_us) == (1, pytest.approx(clock.now_us(), abs=1000))
