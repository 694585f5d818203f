"""Gateways that are due together are read together, and get the results that they would alone."""

import random

import pytest

from tests.gateway.fakes import GATEWAY, OTHER_GATEWAY, START_US
from tests.gateway.profile_helpers import reading
from tests.memory import MemoryJournal
from vsmgw.gateway.profiles import read_ahead
from vsmgw.gateway.profiles.reviser import Reviser
from vsmgw.metering.periods import SECOND_US, Period
from vsmgw.storage.journal import Commit

PROFILES = '[[profile]]\nname = "a"\ntaf = 14\n[[profile]]\nname = "b"\ntaf = 9\n'


def spy(monkeypatch, owner, name):
    calls = []
    real = getattr(owner, name)

    def record(*args):
        calls.append(args)
        return real(*args)

    monkeypatch.setattr(owner, name, record)
    return calls


@pytest.mark.parametrize("seed", range(8))
async def test_it_gives_what_the_journal_gives_in_bounded_memory(monkeypatch, seed):
    source = random.Random(seed)
    monkeypatch.setattr(read_ahead, "_MAX_HELD_READINGS", 40)
    gateways = [f"g{number}" for number in range(20)]
    entries = [
        (source.choice(gateways), source.choice("mn"), source.randrange(30), b"")
        for _ in range(300)
    ]
    journal = MemoryJournal()
    await journal.append(Commit(0, entries))
    periods = [Period(0, 10), Period(10, 20), Period(5, 6), Period(0, 30)]
    reader = read_ahead.ReadAhead(journal)
    expected = {gateway: source.sample(periods, source.randrange(3)) for gateway in gateways}
    with reader.expecting(expected):
        for gateway in [*sorted(source.sample(gateways, 15), key=gateways.index), "g0"]:
            for period in [*expected[gateway], source.choice(periods)]:
                found = [entry async for page in reader.pages(gateway, period) for entry in page]
                after = (period.start_us, "")
                assert found == await journal.history(gateway, after, period.end_us, 999)
                assert sum(map(len, reader._held.values())) <= 40
    await journal.close()


async def take_second(host, second):
    for gateway in (GATEWAY, OTHER_GATEWAY):
        await host.take([reading(START_US + second * SECOND_US, w=-second)], gateway)


async def test_results_and_revisions_take_one_pass_for_all_gateways(host, monkeypatch):
    for gateway in (GATEWAY, OTHER_GATEWAY):
        await host.configure(PROFILES, gateway)
    await host.clock.advance(70 - host.clock.elapsed_s)
    passes = spy(monkeypatch, host.journal, "histories")
    looked_at = spy(monkeypatch, Reviser, "_revise")
    await take_second(host, 70)
    await host.clock.advance(56)
    assert [result["revision"] for result in host.results()] == [1] * 4
    assert [len(gateways) for gateways, *_ in passes] == [2]
    assert looked_at == []

    await take_second(host, 65)
    await host.clock.advance(2)
    assert [result["revision"] for result in host.results()] == [1] * 4 + [2] * 4
    assert [len(gateways) for gateways, *_ in passes] == [2, 2]
