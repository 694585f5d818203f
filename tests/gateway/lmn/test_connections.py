"""How many connections there may be, and for how long."""

import socket

import pytest

from tests.gateway.lmn.host import NEIGHBOUR
from tests.mqtt.client import PINGREQ, PINGRESP
from vsmgw.gateway.lmn import connections
from vsmgw.gateway.lmn.admission import Admission
from vsmgw.gateway.lmn.connections import MAX_CONNECTIONS_PER_METER
from vsmgw.site.provisioning import provision
from vsmgw.site.registry import Registry, save_registry


async def test_silence_ends_a_connection_after_one_and_a_half_keep_alives(host, clock):
    meter = await host.connect(version=5, keep_alive_s=10)
    await clock.advance(14)
    await meter.send(PINGREQ)
    await clock.advance(14.5)
    assert meter.received() == PINGRESP
    await clock.advance(2)
    assert meter.received() == b"\xe0\1\x8d"
    assert meter.is_closed()
    assert host.refusals() == {"timeout": 1}


async def test_a_keep_alive_of_zero_never_runs_out(host, clock):
    meter = await host.connect(keep_alive_s=0)
    await clock.advance(600)
    assert not meter.is_closed()


async def test_a_stall_of_the_host_is_not_the_meters_silence(host, clock):
    meter = await host.connect(keep_alive_s=10)
    clock.stall(100)
    await clock.advance(0.5)
    await meter.send(PINGREQ)
    await clock.advance(5)
    assert not meter.is_closed()


async def test_a_connect_must_come_within_ten_seconds(host, clock):
    silent = host.open()
    await clock.advance(9.5)
    assert not silent.is_closed()
    await clock.advance(2)
    assert silent.is_closed()


async def test_a_session_ends_before_its_longest_time(make_host, clock):
    host = await make_host(network={"session_s": 100})
    meter = await host.connect(version=5)
    await clock.advance(97)
    assert meter.received() == b""
    await clock.advance(3)
    assert meter.received() == b"\xe0\1\xa0"


async def test_a_certificate_that_runs_out_ends_its_connection(host, clock):
    with provision(host.site) as provisioner:
        provisioner.days = 1
        name = provisioner.add_meter("gw-00001")
    meter = await host.connect(name)
    neighbour = await host.connect(NEIGHBOUR)
    clock.stall(86400 - 100)
    await clock.advance(60)
    assert not meter.is_closed()
    await clock.advance(90)
    assert meter.is_closed()
    assert not neighbour.is_closed()
    assert host.refusals() == {"expired": 1}


async def test_a_meters_oldest_connection_makes_way(host):
    count = MAX_CONNECTIONS_PER_METER + 1
    oldest, *others = [await host.connect(client_id="") for _ in range(count)]
    assert oldest.is_closed()
    assert not any(each.is_closed() for each in others)
    assert host.lmn.meters_connected == MAX_CONNECTIONS_PER_METER
    assert host.refusals() == {"too_many": 1}


async def test_only_so_many_may_linger_without_logging_in(host, monkeypatch):
    monkeypatch.setattr(connections, "MAX_NOT_LOGGED_IN", 2)
    meter = await host.connect()
    strangers = [host.open(None) for _ in range(3)]
    assert [each.is_closed() for each in strangers] == [True, False, False]
    assert not meter.is_closed()


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        yield listener


async def test_a_handshake_must_come_within_ten_seconds(listener, host, clock):
    host.lmn.start([listener])
    with socket.create_connection(listener.getsockname(), timeout=5) as silent:
        await clock.advance(9.5)
        assert host.refusals() == {}
        await clock.advance(2)
        assert host.refusals() == {"timeout": 1}
        assert silent.recv(1) == b""


async def test_a_quiet_connection_is_looked_at_only_now_and_then(host, clock, monkeypatch):
    looks = []
    monkeypatch.setattr(Admission, "recheck_expiry", lambda _, connection: looks.append(connection))
    await host.connect(keep_alive_s=60)
    await clock.advance(75)
    assert len(looks) == 3


async def test_a_change_rechecks_only_the_meters_that_it_concerns(host, monkeypatch):
    meter = await host.connect()
    neighbour = await host.connect(NEIGHBOUR)
    checked = []
    objection = Registry.objection

    def counted(registry, peer, *rest):
        checked.append(peer.id)
        return objection(registry, peer, *rest)

    monkeypatch.setattr(Registry, "objection", counted)
    registry = host.site.registry()
    registry.meters[NEIGHBOUR].cert.serials.clear()
    save_registry(host.site.registry_file, registry)
    host.view.refresh()
    assert checked == [NEIGHBOUR]
    assert (meter.is_closed(), neighbour.is_closed()) == (False, True)
