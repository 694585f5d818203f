"""A server that neither answers nor refuses costs at most 15 s. `pytest -s` prints the seconds."""

import asyncio
import os
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager

import pytest

from loadtests.testbed.postgres import Postgres
from tests.gateway.helpers import first_meter, readings, run, send
from tests.gateway.test_failover import WINDOW, Sender, arrives
from tests.rig import eventually
from tests.storage.fronts import full_port, link_to, mute_port, url_at
from tests.support import VSMGW, vsmgw
from vsmgw.errors import VsmgwError
from vsmgw.site import store
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Paths
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres.access import Access, split_password
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.dump import dump

PROMISED_S = 15


@asynccontextmanager
async def database_at(url):
    url, password = split_password(url)
    database = Database(Access(url, "vsmgw_none", password, b""))
    try:
        yield database
    finally:
        await database.close()


@contextmanager
def in_time(what):
    began = time.monotonic()
    yield
    took_s = time.monotonic() - began
    print(f"\n{took_s:5.1f} s  {what}", end="")
    assert took_s <= PROMISED_S


@pytest.mark.parametrize("silent_port", [mute_port, full_port])
async def test_the_second_server_is_found_and_then_asked_first(postgres, silent_port):
    with silent_port() as port:
        async with database_at(url_at(postgres, port, postgres.port)) as database:
            assert await database.value("SELECT 1") == 1
            other = database.with_own_connection()
            # This is less than the head start of the server that is asked first.
            assert await other.value("SELECT 2", timeout_s=0.99) == 2
            await other.close()


async def test_statements_with_a_short_limit_get_through_in_the_end(postgres):
    with mute_port() as port:
        async with database_at(url_at(postgres, port, postgres.port)) as database:
            with pytest.raises(UnavailableError):
                await database.value("SELECT 1", timeout_s=0.3)
            for _ in range(30):
                try:
                    assert await database.value("SELECT 1", timeout_s=0.3) == 1
                    return
                except UnavailableError:
                    continue
    pytest.fail("each statement began again with the silent server")


async def test_the_error_says_what_each_server_did(postgres):
    with mute_port() as port:
        url = url_at(postgres, port, postgres.port, query="?connect_timeout=1")
        async with database_at(url.replace(postgres.password, "wrong")) as database:
            said = f"{port}: it does not answer; .*{postgres.port}: password authentication failed"
            with pytest.raises(UnavailableError, match=said):
                await database.value("SELECT 1")


@pytest.mark.slow
async def test_a_statement_is_ended_only_if_its_server_is_silent_and_has_a_successor(postgres):
    async def long_statement(database):
        async with database.connection(timeout_s=None) as db:
            await db.execute("SELECT pg_sleep(8)")

    with link_to(postgres) as link, link_to(postgres) as last, mute_port() as mute:
        async with (
            database_at(url_at(postgres, link.port, postgres.port)) as left,
            database_at(url_at(postgres, postgres.port, last.port)) as healthy,
            database_at(url_at(postgres, last.port, mute, query="?connect_timeout=2")) as alone,
        ):
            for database in (left, healthy, alone):
                await database.value("SELECT 1")
            link.fall_silent()
            # Too slow for a new connection, but the old one still works.
            last.delay(0.5)
            lasting = asyncio.gather(long_statement(healthy), long_statement(alone))
            async with asyncio.timeout(PROMISED_S):
                with pytest.raises(UnavailableError):
                    await long_statement(left)
                assert await left.value("SELECT 1") == 1
            await lasting


@pytest.mark.slow
async def test_a_dump_does_not_wait_for_a_server_that_falls_silent(postgres, tmp_path):
    postgres.sql("CREATE SCHEMA vsmgw_held; CREATE TABLE vsmgw_held.one ()")
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND mode = 'AccessShareLock'"
    with link_to(postgres) as link:
        url, password = split_password(url_at(postgres, link.port, postgres.port))
        async with database_at(postgres.url) as holder, holder.long_transaction() as db:
            await db.execute("LOCK TABLE vsmgw_held.one")
            access = Access(url, "vsmgw_held", password, b"")
            dumping = asyncio.create_task(dump(access, tmp_path / "dump"))
            await asyncio.to_thread(eventually, lambda: postgres.sql(waiting) != "0")
            link.fall_silent()
            with in_time("a dump that is under way fails"), pytest.raises(VsmgwError, match="lost"):
                await asyncio.wait_for(dumping, PROMISED_S)
    postgres.sql("DROP SCHEMA vsmgw_held CASCADE")


@pytest.mark.slow
def test_all_that_connects_starts_with_a_silent_first_server(make_rig, postgres, tmp_path):
    with mute_port() as port:
        with in_time("init"):
            rig = make_rig(store={"url": url_at(postgres, port, postgres.port)})
        with in_time("host and concentrator start, until a reading is acknowledged and stored"):
            rig.start("concentrator", "gateway")
            send(rig, first_meter(rig), readings(3))
            eventually(lambda: rig.status()["figures"]["backlog"] == 0)
        for command in ("export", "status", "check"):
            with in_time(command):
                vsmgw(command, rig.root)
        with in_time("meter add"):
            vsmgw("meter", "add", rig.root, "--gateway", "gw-00001")
        with in_time("the dump before an upgrade"):
            open_backend(rig.site).upgrader().back_up(Paths(tmp_path), lambda _: None)
        assert (tmp_path / "database.dump").read_bytes().startswith(b"PGDMP")

        rig.stop("gateway")
        secret = tmp_path / "secret"
        secret.write_bytes(store.secret(rig.site))
        with in_time("a replica without a folder starts, until its first ack"):
            command = [*VSMGW, "replica", "h1", "--secret", secret]
            environment = {**os.environ, "TMPDIR": str(tmp_path)}
            rig.processes["gateway"] = subprocess.Popen(command, env=environment)
            eventually(rig.status)
            send(rig, first_meter(rig), readings(3, 6))


@pytest.mark.slow
def test_running_services_leave_a_silent_server_for_its_promoted_standby(make_rig, postgres):
    with Postgres() as primary, link_to(primary) as link:
        standby = primary.standby()
        rig = make_rig(store={"url": url_at(primary, link.port, standby.port)})
        rig.start("concentrator", "gateway")
        meter = first_meter(rig)
        stored = f"SELECT count(*) FROM {rig.site.config.store.schema}.readings"
        with (
            Sender(meter, [rig]).running() as sender,
            in_time("db1 falls silent, until a new reading is stored at the concentrator"),
        ):
            with in_time("db1 falls silent, until the next ack"):
                link.fall_silent()
                standby.promote()
                # Acks for commits from before may still be on their way.
                goal = sender.acknowledged + 2 * WINDOW
                eventually(lambda: sender.acknowledged > goal)
            eventually(lambda: int(standby.sql(stored)) > goal)
        arrives(rig, meter, sender.acknowledged)
        run("verify", rig.root)
