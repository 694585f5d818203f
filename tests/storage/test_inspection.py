"""The console's queries, on both stores."""

import pytest

from tests.storage.stores import entry, on_postgres, on_sqlite, signed
from vsmgw.metering.periods import Period
from vsmgw.storage.inspection import READINGS_OF_ONE_ROUND

ENERGY = "1-0:1.8.0"
EVERYTHING = Period(0, 10**6)


@pytest.fixture(params=["sqlite", "postgres"])
async def bench(request, tmp_path):
    if request.param == "sqlite":
        opening = on_sqlite(tmp_path)
    else:
        opening = on_postgres(request.getfixturevalue("postgres"))
    async with opening as opened:
        yield opened


async def inspector_of(bench, readings):
    await bench.store.add(None, [signed(*readings)])
    return bench.reader.inspector()


def times(readings):
    return [each.time_us for each in readings]


async def test_slots_have_the_ends_of_one_code_and_look_only_so_far(bench):
    energy = [entry(time, time) for time in (1, 5, 8, 20, 1100)]
    # The code is the end of this one, and must not be taken for it.
    other = [("m", time, b"11-0:1.8.0=W|1") for time in (0, 9, 15)]
    crowd = [("m", 1000 + n, b"a=W|1") for n in range(READINGS_OF_ONE_ROUND)]
    crowd += [("m", 1200 + n, b"a=W|1") for n in range(READINGS_OF_ONE_ROUND)]
    inspector = await inspector_of(bench, [*energy, *other, *crowd, entry(12, 1, "neighbour")])
    slots = inspector.slots("m", ENERGY, [0, 10, 20, 20, 30, 2000])
    assert [times(slot) for slot in slots] == [[1, 8], [20, 20]]
    assert slots[0].last.body == b"1-0:1.8.0=Wh|8"
    assert times(inspector.newest("m", Period(5, 20), 3)) == [15, 9, 8]
    assert inspector.slots("nobody", ENERGY, [0, 10]) == []
    assert {name: each.time_us for name, each in inspector.oldest().items()} == {
        "m": 0,
        "neighbour": 12,
    }


async def test_flags_are_sought_among_the_newest_readings(bench):
    flagged = [entry(time, '7|{"status":"counter_dropped"}') for time in (1, 11, 13, 15)]
    # A serial that quotes the key is no flag.
    plain = [entry(time, r'7|{"serial":"\"status\":"}') for time in (10, 12, 14)]
    inspector = await inspector_of(bench, [*flagged, *plain])
    found = inspector.flagged("m", EVERYTHING, search=6, limit=2)
    assert (found.searched, found.oldest_us, found.flagged) == (6, 10, 3)
    assert times(found.readings) == [15, 13]
    assert inspector.flagged("nobody", EVERYTHING, search=6, limit=2) == (0, None, 0, [])


async def test_conflicts_come_newest_first_and_without_other_spellings(bench):
    await inspector_of(bench, [entry(time, 1) for time in range(4)])
    inspector = await inspector_of(bench, [entry(0, 2), entry(1, 2), entry(2, 3), entry(3, "1.0")])
    assert inspector.conflicts("m", 2) == [
        (2, b"1-0:1.8.0=Wh|1", b"1-0:1.8.0=Wh|3"),
        (1, b"1-0:1.8.0=Wh|1", b"1-0:1.8.0=Wh|2"),
    ]
