"""Behind a real PgBouncer, session mode works, and the other modes are refused."""

import asyncpg
import pytest

from tests.gateway.helpers import first_meter, readings, send, values
from tests.storage.fronts import pgbouncer, url_at
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Paths
from vsmgw.storage.errors import StoreRefusedError
from vsmgw.storage.postgres.access import Access, split_password
from vsmgw.storage.postgres.database import Database, blocking

# What an operator adds, one by one, to get past "unsupported startup parameter".
IGNORING = {
    "ignore_startup_parameters": "search_path, idle_in_transaction_session_timeout, lock_timeout, "
    "tcp_keepalives_idle, tcp_keepalives_interval, tcp_keepalives_count, tcp_user_timeout, "
    "default_transaction_isolation, jit"
}
IN_PUBLIC = """SELECT (SELECT count(*) FROM pg_class WHERE relnamespace = 'public'::regnamespace)
    + (SELECT count(*) FROM pg_proc WHERE pronamespace = 'public'::regnamespace)"""


def access_at(postgres, port, schema="vsmgw_pooled"):
    url, password = split_password(url_at(postgres, port))
    return Access(url, schema, password, b"")


@pytest.mark.parametrize(
    "settings",
    [{}, IGNORING, {"default_pool_size": 1}],
    ids=["defaults", "ignoring", "a full pool"],
)
def test_session_mode_keeps_the_settings_and_the_schema(postgres, settings):
    with (
        pgbouncer(postgres, pool_mode="session", **settings) as port,
        blocking(access_at(postgres, port)) as opened,
    ):
        database = opened.database
        opened.run(database.create_schema())
        assert opened.run(database.value("SELECT count(*) FROM readings")) == 0
        assert opened.run(database.value("SHOW idle_in_transaction_session_timeout")) == "5s"
        assert postgres.sql(IN_PUBLIC) == "0"
        opened.run(database.drop_schema())


async def test_a_former_clients_prepared_statements_are_cleared(postgres):
    with pgbouncer(postgres, pool_mode="session", server_reset_query="") as port:
        former = await asyncpg.connect(url_at(postgres, port))
        await former.execute("PREPARE left_behind AS SELECT 1")
        await former.close()
        database = Database(access_at(postgres, port))
        names = [name for (name,) in await database.rows("SELECT name FROM pg_prepared_statements")]
        assert "left_behind" not in names
        await database.close()


@pytest.mark.parametrize(
    "settings",
    [
        {"pool_mode": "transaction"},
        {"pool_mode": "transaction", **IGNORING},
        {"pool_mode": "transaction", "server_round_robin": 1},
        {"pool_mode": "transaction", "server_reset_query_always": 1},
        {"pool_mode": "statement"},
    ],
    ids=["transaction", "ignoring", "round robin", "always reset", "statement"],
)
async def test_other_modes_are_refused_before_anything_is_made(postgres, settings):
    with pgbouncer(postgres, **settings) as port:
        # Other clients have left the pool with two free server processes.
        if settings["pool_mode"] == "transaction":
            clients = [await asyncpg.connect(url_at(postgres, port)) for _ in range(2)]
            for statement in ("BEGIN", "COMMIT"):
                for client in clients:
                    await client.execute(statement)
            for client in clients:
                await client.close()
        database = Database(access_at(postgres, port, "vsmgw_refused"))
        with pytest.raises(StoreRefusedError, match="set pool_mode = session"):
            await database.create_schema()
        await database.close()
    assert postgres.sql(IN_PUBLIC) == "0"
    assert postgres.sql("SELECT to_regnamespace('vsmgw_refused')") == ""


async def test_tables_stay_in_their_schema_even_if_the_session_forgets_it(postgres):
    database = Database(access_at(postgres, postgres.port, "vsmgw_forgetful"))
    await database.rows("RESET search_path")
    await database.create_schema()
    assert postgres.sql(IN_PUBLIC) == "0"
    await database.drop_schema()
    await database.close()


async def test_a_session_that_is_swapped_later_is_refused_and_not_a_crash(postgres):
    database = Database(access_at(postgres, postgres.port))
    await database.value("SELECT 1")
    async with database.connection() as db:
        await db.execute("DISCARD ALL")
    with pytest.raises(StoreRefusedError, match="set pool_mode = session"):
        await database.value("SELECT 1")
    assert await database.value("SELECT 1") == 1
    await database.close()


@pytest.mark.slow
def test_a_site_runs_and_is_dumped_through_session_mode(make_rig, postgres, tmp_path):
    with pgbouncer(postgres, pool_mode="session") as port:
        rig = make_rig(store={"url": url_at(postgres, port)}).start("concentrator", "gateway")
        send(rig, first_meter(rig), readings(5))
        assert values(rig.delivered()) == list(range(5))
        open_backend(rig.site).upgrader().back_up(Paths(tmp_path), lambda _: None)
        rig.close()
    assert postgres.sql(IN_PUBLIC) == "0"
