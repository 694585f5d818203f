import asyncio
import sqlite3
from contextlib import closing

import pytest

from tests.fleet.helpers import deployed
from tests.rig import eventually
from vsmgw.gateway.journal_identity import JournalIdentity
from vsmgw.maintenance import resharding
from vsmgw.metering.times import now_us
from vsmgw.site.provisioning import Provisioner
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.schema import SchemaState
from vsmgw.storage.sqlite import journal_tables as tables
from vsmgw.storage.sqlite import reading_tables, schema, transfer


def fill(folder, entries, parked=()):
    def work(db):
        for entry in entries:
            tables.add_row(db, tables.tail(db), now_us(), [entry])
        tables.park(db, "concentrator", [(entry, "refused") for entry in parked])

    with transfer.offline(folder) as journal:
        journal.database.write_now(work)


def content(folder):
    with closing(sqlite3.connect(folder / "journal.db")) as db:
        logged = [entry for row in tables.rows_after(db, 0) for entry in row.entries()]
        parked = db.execute("SELECT gateway, meter, time_us, body FROM parked").fetchall()
        return logged, parked


def entry(gateway, second):
    time_us = (1_700_000_000 + second) * 10**6
    return f"gw-{gateway + 1:05d}", f"m-{gateway + 1:05d}", time_us, b"1-0:1.8.0=Wh|%d" % second


@pytest.mark.parametrize("was_overtaken", [False, True])
def test_a_backup_has_no_position_beyond_its_journal(tmp_path, was_overtaken):
    folder = tmp_path / "h1"
    fill(folder, [entry(0, n) for n in range(3)])
    with transfer.offline(folder) as journal:
        identity = JournalIdentity(journal)
        if was_overtaken:
            asyncio.run(identity.check_position(100))
    names = (identity.name, f"results of {identity.name}")
    readings = tmp_path / "readings.db"
    with closing(sqlite3.connect(readings, isolation_level=None)) as db:
        schema.apply(db, schema.READINGS, SchemaState(0))
        for name in names:
            reading_tables.put_position(db, name, 5)
        transfer.level_position(folder / "journal.db", readings)
        assert [reading_tables.position(db, name) for name in names] == [3, 0]


def test_catching_up_follows_new_rows_and_retention(tmp_path):
    old = tmp_path / "old"
    new = tmp_path / "new"
    fill(old, [entry(0, n) for n in range(3)], [entry(0, 90)])
    new.mkdir()
    transfer.snapshot(old / "journal.db", new / "journal.db")
    fill(old, [entry(0, n) for n in range(3, 8)], [entry(0, 91)])
    with transfer.offline(old) as journal:
        journal.database.write_now(tables.drop_upto, 5)
    transfer.catch_up(old / "journal.db", new / "journal.db")
    assert content(new) == ([entry(0, n) for n in (5, 6, 7)], [entry(0, 90), entry(0, 91)])


def test_a_journal_with_a_gap_is_not_moved(tmp_path):
    fill(tmp_path / "old", [entry(0, n) for n in range(3)])
    with closing(sqlite3.connect(tmp_path / "old" / "journal.db")) as db, db:
        db.execute("DELETE FROM log WHERE seq = 2")
    with pytest.raises(DamagedError, match="missing"):
        transfer.copy_gateways(tmp_path / "old", {tmp_path / "new": {"gw-00001"}})


@pytest.fixture
def loaded(tmp_path):
    """Three gateways on one host, each with four undelivered readings and a parked one."""
    with deployed(tmp_path / "site", 3) as site:
        logged = [entry(gateway, n) for n in range(4) for gateway in range(3)]
        fill(site.site.data("h1"), logged, [entry(gateway, 4) for gateway in range(3)])
        yield site


def assert_all_arrives(site):
    assert all(site.holds(5, gateway=gateway) for gateway in range(3))
    eventually(lambda: not any(each["alarms"] for each in site.status()["services"]))


def test_gateways_move_out_and_back_with_undelivered_and_parked_readings(loaded):
    resharding.reshard_by_size(loaded.site, 1)
    for number in range(3):
        logged = [entry(number, n) for n in range(4)]
        assert content(loaded.site.data(f"h{number + 1}")) == (logged, [entry(number, 4)])
    assert_all_arrives(loaded.up("--no-supervisor", "--gateways-per-container", 2))
    loaded.send(5, 7, gateway=2)
    loaded.up("--no-supervisor", "--gateways-per-container", 3).send(7, 9, gateway=2)
    assert loaded.holds(9, gateway=2)
    assert [folder.name for folder in (loaded.root / "hosts").iterdir()] == ["h1"]


@pytest.mark.parametrize("step", [(Provisioner, "reassign"), (transfer, "purge_gateways")])
def test_the_next_up_finishes_a_move_that_was_cut_off(loaded, monkeypatch, step):
    def cut(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*step, cut)
        resharding.reshard_by_size(loaded.site, 2)
    assert_all_arrives(loaded.up("--no-supervisor"))
    assert loaded.site.registry().gateways_of("h2") == ["gw-00003"]
    assert resharding.unfinished(loaded.site) is None
