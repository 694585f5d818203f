import pytest

from vsmgw import wire
from vsmgw.pki import signing
from vsmgw.pki.authority import Authority
from vsmgw.storage import reading_tables as tables
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.reading_store import Outcome, ReadingStore

SIGNER = Authority.create("test")


def entry(time, number, meter="m"):
    return (meter, time, f"1-0:1.8.0=Wh|{number}".encode())


def signed(*readings):
    signature = signing.sign(SIGNER.key, wire.signed_bytes("g", readings))
    return tables.SignedBatch("g", SIGNER.public_point, signature, list(readings))


def verdicts(db):
    return [
        signing.verify(
            signing.load_public_key(batch.point),
            batch.signature,
            wire.signed_bytes(batch.gateway, batch.readings),
        )
        for batch in tables.signed_batches(db)
    ]


async def contents(store, **query):
    return [found[1:] for found in await store.page(tables.Query(**query), ("", 0), 99)]


@pytest.fixture
async def store(tmp_path):
    opened = ReadingStore(tmp_path)
    yield opened
    await opened.close()


async def test_the_first_stands_and_every_signature_stays_provable(store):
    first = signed(entry(1, 5), entry(-2, 6), entry(1, 5))
    assert await store.add(None, [first]) == Outcome(stored=2, duplicates=1)
    assert await store.add(None, [first]) == Outcome(duplicates=3)
    mixed = signed(entry(1, "5.0"), entry(1, 7), entry(3, 8), entry(3, 9))
    assert await store.add(None, [mixed]) == Outcome(stored=1, duplicates=1, conflicts=2)
    assert await store.add(None, [mixed]) == Outcome(duplicates=4)
    assert await contents(store) == [entry(-2, 6), entry(1, 5), entry(3, 8)]
    assert await contents(store, conflicts=True) == [entry(1, 7), entry(3, 9)]
    assert await store.database.read(verdicts) == [True, True]


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE readings SET numbers = x'39' WHERE time_us = 2",
        "UPDATE readings SET time_us = 3 WHERE time_us = 2",
        "UPDATE meters SET name = 'other' WHERE name = 'n'",
        "DELETE FROM readings WHERE time_us = 2",
    ],
)
async def test_a_planted_change_is_caught(store, change):
    await store.add(None, [signed(entry(1, 5)), signed(entry(2, 6, "n"))])
    await store.database.write(lambda db: db.execute(change).close())
    assert await store.database.read(verdicts) == [True, False]


async def test_a_full_disk_stores_nothing_and_the_retry_everything(store):
    async def limit(pages):
        sql = f"PRAGMA max_page_count={pages}"
        await store.database.write(lambda db: db.execute(sql).fetchall())

    batch, stretch = signed(*(entry(n, n) for n in range(2000))), wire.Stretch("j", 0, 2000, True)
    await limit(1)
    with pytest.raises(UnavailableError, match="full"):
        await store.add(stretch, [batch])
    assert (await store.add(wire.Stretch("j", 2000, 2000, False), [])).position == 0
    await limit(10**6)
    # This meter takes the number that the failed transaction had given away.
    await store.add(None, [signed(entry(0, 1, "n"))])
    assert await store.add(stretch, [batch]) == Outcome(2000, stored=2000)
    assert await contents(store, meters=["n"]) == [entry(0, 1, "n")]


async def test_a_scan_goes_on_past_its_first_page(store):
    sent = [entry(n, n, meter) for meter in "mn" for n in range(6000)]
    await store.add(None, [signed(*sent)])
    found = await store.database.read(lambda db: list(tables.scan(db, tables.Query())))
    assert [each[1:] for each in found] == sent
