"""Each of libpq's connection parameters is honoured, or refused by name."""

import asyncio
import ctypes
import ctypes.util
import socket

import pytest

from tests.storage.fronts import link_to, mute_port, url_at
from tests.storage.test_silent_server import database_at
from tests.support import need
from vsmgw.storage.errors import StoreRefusedError, UnavailableError
from vsmgw.storage.postgres import parameters
from vsmgw.storage.postgres.access import is_local


class _Option(ctypes.Structure):
    """libpq's PQconninfoOption."""

    _fields_ = (
        *((name, ctypes.c_char_p) for name in ("keyword", "env", "default", "value", "a", "b")),
        ("size", ctypes.c_int),
    )


def test_every_parameter_of_the_installed_libpq_is_known():
    library = ctypes.util.find_library("pq")
    need(library, "libpq is not installed")
    defaults = ctypes.CDLL(library).PQconndefaults
    defaults.restype = ctypes.POINTER(_Option)
    options = defaults()
    names = []
    while keyword := options[len(names)].keyword:
        names.append(keyword.decode())
    assert "channel_binding" in names
    assert set(names) - parameters.KNOWN == set()


async def shown(url, sql):
    async with database_at(url) as database:
        return await database.value(sql)


async def test_harmless_values_are_taken(postgres):
    query = (
        "?connect_timeout=30&keepalives=1&channel_binding=prefer&gssencmode=disable&sslsni=1"
        "&sslcompression=0&sslcertmode=allow&gssdelegation=0&target_session_attrs=read-write"
        "&load_balance_hosts=disable&client_encoding=UTF8&replication=false&sslrootcert="
        "&min_protocol_version=3.0&max_protocol_version=latest&sslnegotiation=postgres"
    )
    assert await shown(postgres.url + query, "SELECT 1") == 1


@pytest.mark.parametrize(
    ("query", "setting", "value"),
    [
        ("", "application_name", "vsmgw"),
        ("application_name=east&fallback_application_name=west", "application_name", "east"),
        ("fallback_application_name=west", "application_name", "west"),
        ("options=-c%20work_mem%3D5MB", "work_mem", "5MB"),
        ("work_mem=6MB", "work_mem", "6MB"),
        ("options=-c%20search_path%3Dpublic", "search_path", "vsmgw_none"),
    ],
)
async def test_settings_reach_the_server(postgres, query, setting, value):
    assert await shown(f"{postgres.url}?{query}", f"SHOW {setting}") == value


async def test_the_query_may_say_where_to_connect(postgres):
    query = f"host=127.0.0.1&port={postgres.port}&user=vsmgw&dbname=template1"
    url = f"postgresql:///postgres?{query}&password={postgres.password}"
    assert await shown(url, "SELECT current_database()") == "template1"
    assert is_local(f"postgresql://db/x?{query}")
    assert not is_local("postgresql:///x?host=db")


async def test_a_service_file_fills_in_and_is_checked_too(postgres, tmp_path, monkeypatch):
    login = f"host=127.0.0.1\nport={postgres.port}\nuser=vsmgw\npassword={postgres.password}\n"
    text = f"[good]\n{login}dbname=template1\n[bound]\n{login}channel_binding=require\n"
    (tmp_path / "services").write_text(text)
    monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "services"))
    assert await shown("postgresql:///?service=good", "SELECT current_database()") == "template1"
    for service, said in (("bound", "channel_binding=require is not"), ("x", r"no \[x\]")):
        with pytest.raises(StoreRefusedError, match=said):
            await shown(f"postgresql:///?service={service}", "SELECT 1")


async def test_keepalives_are_set_on_the_socket(postgres):
    async def options(query):
        async with database_at(postgres.url + query) as database, database.connection() as db:
            raw = db._transport.get_extra_info("socket")
            names = ("TCP_KEEPIDLE", "TCP_KEEPINTVL", "TCP_KEEPCNT", "TCP_USER_TIMEOUT")
            of_tcp = [raw.getsockopt(socket.IPPROTO_TCP, getattr(socket, each)) for each in names]
            return [raw.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE), *of_tcp]

    assert await options("") == [1, 10, 5, 3, 0]
    query = "?keepalives_idle=41&keepalives_interval=7&keepalives_count=4&tcp_user_timeout=9000"
    assert await options(query) == [1, 41, 7, 4, 9000]
    assert (await options("?keepalives=0"))[0] == 0


async def test_connect_timeout_shortens_the_wait(postgres):
    with mute_port() as port, pytest.raises(UnavailableError, match="does not answer"):
        async with asyncio.timeout(2.9):
            await shown(url_at(postgres, port, query="?connect_timeout=1"), "SELECT 1")


@pytest.mark.slow
async def test_connect_timeout_lengthens_the_wait(postgres):
    with link_to(postgres) as link:
        link.delay(0.3)
        assert await shown(url_at(postgres, link.port, query="?connect_timeout=10"), "SELECT 1")


@pytest.mark.parametrize(
    ("query", "said"),
    [
        ("channel_binding=require", "channel_binding=require is not supported: the driver has no"),
        ("channel%5Fbinding=require", "channel_binding=require is not supported"),
        ("gssencmode=require", "gssencmode=require is not supported"),
        ("require_auth=scram-sha-256", "require_auth is not supported"),
        ("requirepeer=postgres", "requirepeer is not supported"),
        ("sslcertmode=require", "sslcertmode=require is not supported"),
        ("sslcrldir=lists", "sslcrldir is not supported: put the lists into one file"),
        ("requiressl=1", "requiressl is not supported: use sslmode"),
        ("hostaddr=127.0.0.1", "hostaddr is not supported"),
        ("target_session_attrs=standby", "needs the server that takes writes"),
        ("target_session_attrs=read-write&default_transaction_read_only=on", "is read-only"),
        ("replication=database", "replication=database is not supported"),
        ("sslmode=require&sslrootcert=system", "needs sslmode=verify-full"),
        ("sslmode=verify-ca&sslrootcert=/absent.crt", "sslrootcert: there is no readable file"),
        ("sslmode=safe", "`sslmode` parameter must be one of"),
        ("sslmode=require", "rejected SSL upgrade"),
        ("connect_timeout=soon", "connect_timeout must be a whole number"),
        ("keepalives_count=100000", "keepalives_count=100000: Invalid argument"),
        ("port=1,2", "there are 2 ports for 1 hosts"),
        ("port=99999", "port must be"),
        ("conect_timeout=3", 'unrecognized configuration parameter "conect_timeout"'),
    ],
)
async def test_what_cannot_be_honoured_is_refused_in_one_line(postgres, query, said):
    with pytest.raises(UnavailableError, match=said) as refused:
        await shown(f"{postgres.url}?{query}&sslpassword=hush", "SELECT 1")
    assert "\n" not in str(refused.value)
    assert "hush" not in str(refused.value)


@pytest.mark.parametrize(
    ("variable", "value"), [("PGCHANNELBINDING", "require"), ("PGREQUIREAUTH", "scram-sha-256")]
)
async def test_a_variable_that_asks_for_safety_is_not_ignored(
    postgres, monkeypatch, variable, value
):
    monkeypatch.setenv(variable, value)
    with pytest.raises(StoreRefusedError, match=f"is not supported: .*set by {variable}"):
        await shown(postgres.url, "SELECT 1")
