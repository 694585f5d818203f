"""Moving a site to PostgreSQL, looking after it there, and upgrading either store."""

import asyncio
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import timedelta

import pytest

from loadtests.ports import free_ports
from loadtests.testbed.postgres import find_binaries
from tests.api import ask, configure, lines_of, results, server
from tests.gateway.helpers import delivered, figures, first_meter, reading, readings, run, send
from tests.gateway.profile_helpers import TODAY, steady, tariff
from tests.rig import Rig, eventually
from tests.storage.journals import SqliteJournals, shorten_segments
from tests.support import vsmgw
from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance.move_to_postgres import copying, tables
from vsmgw.maintenance.resharding import reshard_by_size
from vsmgw.metering.times import now_us
from vsmgw.site import Site, store
from vsmgw.site.backend import open_backend
from vsmgw.site.locks import ServiceLock
from vsmgw.storage.journal import Commit
from vsmgw.storage.postgres import schema as postgres_schema
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.journal import PostgresJournal
from vsmgw.storage.schema import Step
from vsmgw.storage.sqlite import schema as sqlite_schema

DAY = TODAY - timedelta(days=4)


def sql(postgres, root, statement):
    return postgres.sql(f"SET search_path = vsmgw_{Site(root).registry().site}; {statement}")


def run_tool(postgres, root, name, *args):
    command = [find_binaries() / name, "-d", Site(root).config.store.url, *args]
    subprocess.run(command, check=True, env={**os.environ, "PGPASSWORD": postgres.password})


def store_of(root):
    return open_backend(Site(root)).name


def outputs(root):
    commands = [("export",), ("export", "--conflicts"), ("results", "--all-revisions")]
    commands += [(name, "--json") for name in ("verify", "quarantine", "check")]
    return [run(name, root, *flags) for name, *flags in commands]


def household(rig):
    consumer = rig.info["gateways"][0]["consumer"]
    pages = ("readings", "day-starts", "log", "recipients", "tariffs")
    return [ask(rig, consumer, f"/api/{page}") for page in pages]


def sqlite_files(root):
    found = [*root.rglob("*.db"), *root.rglob("*.db-wal")]
    return {path: data for path in found if (data := path.read_bytes())}


@pytest.fixture(scope="module")
def used(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("used") / "site")
    try:
        send(rig.start("concentrator", "gateway"), first_meter(rig), readings(1, 4))
        send(rig, first_meter(rig, 1), readings(1, 3))
        delivered(rig)
    finally:
        rig.close()
    return rig.root


@pytest.fixture
def root(used, postgres, tmp_path):
    """A stopped site on SQLite with five readings."""
    yield shutil.copytree(used, tmp_path / "site")
    postgres.sql(f"DROP SCHEMA IF EXISTS vsmgw_{Site(used).registry().site} CASCADE")


@pytest.mark.slow
def test_a_site_moves_whole_and_goes_on_where_it_was(make_rig, postgres):
    port = free_ports(1)
    with server(port) as inbox:
        rig = make_rig(headend={"url": f"http://127.0.0.1:{port}/", "every_s": 0.1})
        meter = first_meter(rig.start("concentrator", "gateway"))
        series = steady(DAY)
        send(rig, meter, readings(1, 3))
        eventually(lambda: sum(len(lines_of(each)) for each in inbox.received) == 2)
        inbox.plan = [500] * 1000
        send(rig, meter, [reading(1, 0.5), reading(2, "2.0"), b"\0no", *series[:24], *series[25:]])
        configure(rig, "gw-00001", tariff(DAY))
        eventually(lambda: results(rig, "gw-00001") and len(inbox.plan) < 1000)
        eventually(lambda: "night" in str(household(rig)[3]))
        refusal = vsmgw("store", "move", rig.root, postgres.url, code=2).stderr
        assert "h1 is running: stop the site first" in refusal
        delivered(rig)
        rig.stop("gateway")
        configure(rig, "gw-00002", tariff(DAY), "--wait", "0")
        rig.stop("concentrator")
        send(rig.start("gateway"), meter, readings(3, 6))
        history = household(rig)
        rig.stop("gateway", signal.SIGKILL)
        before = outputs(rig.root)
        files = sqlite_files(rig.root)
        assert all(before)

        done = vsmgw("store", "move", rig.root, postgres.url)
        assert "98 readings" in done.stdout
        assert store_of(rig.root) == "postgresql"
        assert postgres.password not in done.stdout + rig.site.config_file.read_text()
        assert sqlite_files(rig.root) == files
        for path in files:
            path.unlink()
        assert outputs(rig.root) == before
        assert household(rig.start("gateway")) == history and figures(rig)["backlog"] == 3

        refused = len(inbox.received)
        inbox.plan = []
        # It changes the result, which only the moved profile and series can give.
        send(rig.start("concentrator"), meter, series[24:25])
        eventually(lambda: len(results(rig, "gw-00001", "--all-revisions")) == 2)
        export = delivered(rig)
        assert len(export) == 102 and "Proven: 102 readings" in run("verify", rig.root)
        run("admin", "log", rig.root, "--gateway", "gw-00002")
        filed = json.loads(run("admin", "commands", rig.root, "--json"))
        assert [each["state"] for each in filed] == ["done"] * 3

        def passed_on():
            batches = {each.headers["Idempotency-Key"]: each for each in inbox.received}
            return [line for each in batches.values() for line in lines_of(each)]

        eventually(lambda: len(passed_on()) >= len(export))
        assert sorted(passed_on(), key=lambda line: line["time"]) == export
        assert inbox.received[refused].body == inbox.received[refused - 1].body
        assert "damaged" not in run("check", rig.root)


async def test_each_host_keeps_its_index_its_place_and_what_is_parked(root, postgres, monkeypatch):
    shorten_segments(monkeypatch, 4)

    async def state(journal, gateway):
        parked = [(each.entry, each.cause) for each in await journal.parked("concentrator", 0, 9)]
        history = await journal.history(gateway, (0, ""), 1 << 60, 99)
        page = await journal.read("concentrator", 99)
        return journal.id, parked, history, page, await journal.meter_states()

    await asyncio.to_thread(reshard_by_size, Site(root), 1)
    before = {}
    for host, gateway in (("h1", "gw-00001"), ("h2", "gw-00002")):
        journal = await SqliteJournals(Site(root).service(host)).open(["concentrator"], "data")
        entries = [(gateway, f"m-{host}", n, b"1-0:1.8.0=Wh|1") for n in range(1, 7)]
        await journal.append(Commit(1 << 59, entries[:5]))
        page = await journal.read("concentrator", 99)
        await journal.advance("concentrator", page.upto, [(entries[0], "unknown_meter")])
        while await journal.maintain(now_us()):
            pass
        await journal.append(Commit(1 << 59, entries[5:]))
        before[host, gateway] = await state(journal, gateway)
        await journal.close()
    rows = json.loads(run("store", "move", root, postgres.url, "--json"))["rows"]
    assert rows["shards"] == rows["parked"] == 2 <= rows["spans"]
    database = Database(store.access(Site(root)))
    for (host, gateway), expected in before.items():
        journal = PostgresJournal(database, host, 1, ["concentrator"])
        await journal.open()
        assert await state(journal, gateway) == expected
        await journal.close()
    await database.close()


@pytest.mark.parametrize("step", ["copying._copy_table", "postgres_files.push"])
def test_a_killed_move_can_be_run_again(root, postgres, step):
    before = outputs(root)
    code = f"""if True:
        import os, vsmgw.cli
        from vsmgw.maintenance.move_to_postgres import copying
        from vsmgw.site.backend import postgres_files
        real = {step}
        async def later(work):
            await work
            os.kill(os.getpid(), 9)
        def last(*args):
            work = real(*args)
            return later(work) if work else os.kill(os.getpid(), 9)
        {step} = last
        vsmgw.cli.main()"""
    command = [sys.executable, "-c", code, "store", "move", root, postgres.url]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    assert store_of(root) == "sqlite"
    assert "5 readings" in run("store", "move", root, postgres.url)
    assert outputs(root) == before
    assert "already" in run("store", "move", root, postgres.url)


def test_a_faulty_copy_or_a_damaged_journal_switches_nothing(root, postgres, monkeypatch):
    def refused(words):
        with pytest.raises(VsmgwError, match=words):
            run("store", "move", root, postgres.url)
        assert store_of(root) == "sqlite"
        monkeypatch.undo()

    def verify_after(fault):
        def faulty_verify(*args):
            sql(postgres, root, fault)
            return verify(*args)

        return faulty_verify

    def delivery_with_wrong_variants(*values):
        *columns, _variants = delivery(*values)
        return (*columns, [1])

    verify = copying.verify
    delivery = tables._delivery
    for table, fault in (
        ("readings", "UPDATE readings SET numbers = '7' WHERE meter = 2"),
        ("log", "DELETE FROM log WHERE seq = 5"),
    ):
        monkeypatch.setattr(copying, "verify", verify_after(fault))
        refused(f"differs in table {table}")
    monkeypatch.setattr(tables, "_delivery", delivery_with_wrong_variants)
    refused("differs in a signed batch of gw-00001")
    with closing(sqlite3.connect(Site(root).data("h1") / "journal.db")) as db, db:
        db.execute("UPDATE log SET crc = 0")
    refused("journal.db is damaged")


def test_a_backup_cannot_be_moved_over_its_site(root, postgres, tmp_path):
    with pytest.raises(VsmgwError, match="password authentication failed"):
        run("store", "move", root, postgres.url.replace(postgres.password, "wrong"))
    assert not Site(root).store_password.exists()
    backup = tmp_path / "backup"
    run("backup", root, backup)
    run("store", "move", root, postgres.url)
    with pytest.raises(InputError, match="has this site already"):
        run("store", "move", backup, postgres.url)
    for command in (
        ("backup", root, tmp_path / "new"),
        ("restore", root, tmp_path / "new"),
        ("restore", backup, root),
        ("check", root, "--salvage"),
    ):
        with pytest.raises(InputError, match="pg_dump -Fc -n vsmgw_"):
            run(*command)
    with pytest.raises(InputError, match="SQLite"):
        run("store", "secret", backup)
    secret = tmp_path / "secret"
    run("store", "secret", root, "--out", secret)
    assert secret.read_text() == run("store", "secret", root) and secret.stat().st_mode & 0o77 == 0
    assert store.read_secret(secret) == (store.access(Site(root)), {})


def test_check_finds_damage_and_a_dump_undoes_it(root, postgres, tmp_path):
    run("store", "move", root, postgres.url)
    before = outputs(root)
    settings = Site(root).config.store
    run_tool(postgres, root, "pg_dump", "-Fc", "-n", settings.schema, "-f", tmp_path / "dump")
    sql(
        postgres,
        root,
        """DELETE FROM log WHERE seq = 5; UPDATE log SET crc = 0 WHERE seq = 3;
        UPDATE lines SET detail = 'x' WHERE gateway = 'gw-00002';
        UPDATE readings SET numbers = '7' WHERE meter = 2""",
    )
    found = vsmgw("check", root, code=1).stdout
    for words in ("are missing", "checksum", "log of gw-00002 is broken", "match no signature"):
        assert words in found
    postgres.sql(f"DROP SCHEMA {settings.schema} CASCADE")
    run_tool(postgres, root, "pg_restore", "--single-transaction", tmp_path / "dump")
    assert outputs(root) == before


BREAKING = Step("planted", "ALTER TABLE meters ADD COLUMN label text", breaking=True)


def plant(monkeypatch, step):
    """As a later release would. `monkeypatch.undo()` goes back to this one."""
    schemas = [(sqlite_schema, "JOURNAL"), (sqlite_schema, "READINGS"), (postgres_schema, "SCHEMA")]
    for module, name in schemas:
        released = getattr(module, name)
        monkeypatch.setattr(module, name, released._replace(steps=(*released.steps, step)))


@pytest.fixture(params=["sqlite", "postgresql"])
def root_on_either(request, root, postgres):
    if request.param == "postgresql":
        run("store", "move", root, postgres.url)
    return root


def test_an_upgrade_asks_first_and_its_backup_is_the_way_back(
    root_on_either, postgres, monkeypatch
):
    root = root_on_either
    before = outputs(root)
    assert "needs no upgrade" in run("store", "upgrade", root, "--yes")
    plant(monkeypatch, BREAKING)
    with pytest.raises(InputError, match=r"due \(planted\)\. It ends the way back"):
        run("store", "upgrade", root)
    with ServiceLock(Site(root), "h1").claim(), pytest.raises(InputError, match="h1 is running"):
        run("store", "upgrade", root, "--yes")
    for command in ("export", "check", "quarantine"):
        with pytest.raises(InputError, match="run `vsmgw store upgrade SITE`"):
            run(command, root)

    assert "can no longer run" in run("store", "upgrade", root, "--yes")
    assert outputs(root) == before
    monkeypatch.undo()
    for command in (("export", root), ("store", "upgrade", root)):
        with pytest.raises(InputError, match="upgrade vsmgw"):
            run(*command)

    (backup,) = root.parent.glob("site-before-upgrade-*")
    if store_of(root) == "postgresql":
        assert (backup / "database.dump").stat().st_mode & 0o777 == 0o600
        postgres.sql(f"DROP SCHEMA {Site(root).config.store.schema} CASCADE")
        run_tool(postgres, root, "pg_restore", backup / "database.dump")
    assert outputs(backup) == before


def test_an_upgrade_that_is_killed_between_two_files_can_be_run_again(root, monkeypatch):
    before = outputs(root)
    code = f"""if True:
        import os, vsmgw.cli
        from vsmgw.storage.schema import Step
        from vsmgw.storage.sqlite import database, schema
        for name in ("JOURNAL", "READINGS"):
            old = getattr(schema, name)
            setattr(schema, name, old._replace(steps=(*old.steps, {BREAKING!r})))
        def apply_and_die(*args):
            schema.apply(*args)
            os.kill(os.getpid(), 9)
        database.apply = apply_and_die
        vsmgw.cli.main()"""
    command = [sys.executable, "-c", code, "store", "upgrade", root, "--yes"]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    (backup,) = root.parent.glob("site-before-upgrade-*")
    assert outputs(backup) == before
    plant(monkeypatch, BREAKING)
    run("quarantine", root)
    with pytest.raises(InputError, match=r"readings\.db .* store upgrade"):
        run("export", root)
    run("store", "upgrade", root, "--yes", "--no-backup")
    assert outputs(root) == before


def test_no_upgrade_beside_a_replica_or_without_a_backup(root, postgres, monkeypatch, tmp_path):
    run("store", "move", root, postgres.url)
    plant(monkeypatch, BREAKING)
    monkeypatch.setattr("vsmgw.storage.postgres.membership.ALIVE_S", 0.5)
    sql(postgres, root, "INSERT INTO replicas VALUES (1, 'h1', 'node-2', 0, '', 'infinity')")
    with pytest.raises(InputError, match="a replica of h1 runs on node-2"):
        run("store", "upgrade", root, "--yes")
    sql(postgres, root, "DELETE FROM replicas")

    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(VsmgwError, match=r"needs pg_dump.* Nothing was upgraded"):
        run("store", "upgrade", root, "--yes", "--backup-to", tmp_path / "backup")
    assert "Upgraded" in run("store", "upgrade", root, "--yes", "--no-backup")


def test_a_running_concentrator_keeps_its_additive_steps_in_a_restore(root, monkeypatch, tmp_path):
    run("backup", root, tmp_path / "backup")
    plant(monkeypatch, Step("planted", "CREATE TABLE planted (n integer)"))
    with ServiceLock(Site(root), "concentrator").claim():
        run("restore", tmp_path / "backup", root)
    with closing(sqlite3.connect(Site(root).data_file("concentrator"))) as db:
        assert "planted" in sqlite_schema.tables_of(db)
