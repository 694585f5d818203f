"""Each meter's state, as `overview` gives it for a running site."""

import json
import signal
import subprocess
from decimal import Decimal

import pytest

from loadtests.ports import free_ports
from meter_emulator.encoders.p1 import telegram
from tests.gateway.helpers import ENERGY, START_US, new_meter, reading, readings, run, send
from tests.mqtt.client import Client, packet, puback, text
from tests.rig import Rig, eventually, get
from tests.support import VSMGW
from vsmgw.fleet.meters import CertificateInUse, LastReading, State, overview, state_alarms
from vsmgw.maintenance import resharding
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import HOUR_US, SECOND_US
from vsmgw.metering.times import now_us


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def rig(request, tmp_path_factory):
    settings = {}
    if request.param == "postgresql":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    rig = Rig(tmp_path_factory.mktemp("overview") / "site", **settings)
    try:
        yield rig.start("concentrator", "gateway")
    finally:
        rig.close()


def seen(rig, meter, **options):
    (found,) = [each for each in overview(rig.site, **options) if each.id == meter["id"]]
    return found


def alarms_in_an_hour(rig, meter):
    return state_alarms([seen(rig, meter)], now_us() + HOUR_US)


def test_a_reading_shows_as_soon_as_it_is_acknowledged(rig):
    meter = new_meter(rig)
    before = seen(rig, meter)
    assert (before.state, before.reason) == (State.NEVER_SEEN, "no reading has come yet")
    assert (before.last_heard_us, before.last_reading, before.certificate) == (None, None, None)

    send(rig, meter, [reading(1)])
    sent_us = now_us()
    # This one is not saved in the meter's state.
    send(rig, meter, [reading(2, "2.50")])
    after = seen(rig, meter)
    assert (after.state, after.reason, after.medium) == (State.OK, "", Medium.ELECTRICITY)
    time_us = START_US + 2 * SECOND_US
    assert after.last_reading == LastReading(time_us, "ok", ENERGY, Decimal("2.50"), "Wh")
    assert sent_us <= after.last_heard_us <= now_us()

    later = seen(rig, meter, now_us=now_us() + 2 * HOUR_US + SECOND_US)
    assert later.state is State.SILENT
    assert later.reason.startswith("no reading has come since 20")


def test_a_busy_neighbour_does_not_hide_the_last_counter(rig):
    meter = new_meter(rig)
    power = json.dumps({"time": "2023-11-14T23:00:00Z", "values": {"1-0:16.7.0": 5}}).encode()
    send(rig, meter, [*readings(1, 4), power])
    assert seen(rig, meter).last_reading.value == 3
    send(rig, new_meter(rig), readings(3000))
    eventually(lambda: rig.status()["figures"]["backlog"] == 0)
    assert seen(rig, meter).last_reading.value == 3


def test_a_flag_lasts_until_the_next_good_reading(rig):
    meter = new_meter(rig)
    send(rig, meter, [reading(1, 50_000), reading(2, 7)])
    flagged = seen(rig, meter)
    assert flagged.state is State.FLAGGED
    assert flagged.reason == "a counter has dropped (counter_dropped)"
    assert flagged.last_reading.status == "counter_dropped"
    send(rig, meter, [reading(3, 50_001)])
    assert seen(rig, meter).state is State.OK
    # Now that reading is no longer among the journal's newest.
    send(rig, new_meter(rig), readings(3000))
    eventually(lambda: rig.status()["figures"]["backlog"] == 0)
    assert seen(rig, meter).state is State.OK


def test_a_flagged_counter_that_only_other_values_follow_becomes_an_alarm(rig):
    meter = new_meter(rig)
    power = json.dumps({"time": "2023-11-14T23:00:00Z", "values": {"1-0:16.7.0": 5}}).encode()
    send(rig, meter, [reading(1, 50_000), reading(2, 7), power])
    assert state_alarms([seen(rig, meter)], now_us()) == []
    (alarm,) = alarms_in_an_hour(rig, meter)
    assert alarm.startswith(f"1 meter(s) have been flagged for an hour: {meter['id']};")


def test_a_device_that_wakes_with_its_retained_value_is_heard(rig):
    meter = new_meter(rig)
    topic = text(f"meters/{meter['id']}/p1")
    payload = telegram(["1-0:1.8.0(5*Wh)"])
    for number in (1, 2):
        woke_us = now_us()
        with Client(rig.info, meter) as client:
            client.send(packet(0x33, topic + number.to_bytes(2) + payload))
            assert client.read() == puback(number)
    heard = seen(rig, meter)
    assert heard.last_reading.time_us < woke_us <= heard.last_heard_us


def test_a_wrong_serial_is_named(rig):
    meter = new_meter(rig)
    run("meter", "set", rig.root, meter["id"], "--serial", "1234")
    send(rig, meter, [json.dumps({**json.loads(reading(1)), "serial": "9876"}).encode()])
    flagged = seen(rig, meter)
    assert (flagged.state, flagged.last_reading.status) == (State.FLAGGED, "wrong_serial")
    assert flagged.reason == "it sends the serial 9876, and 1234 is expected (wrong_serial)"


def test_refused_messages_and_connections_count_until_a_reading_comes(rig):
    garbled = new_meter(rig)
    send(rig, garbled, [b"{"])
    noisy = new_meter(rig)
    send(rig, noisy, [reading(1)])
    send(rig, noisy, [b"online"] * 5, "tele/state")
    broken = new_meter(rig)
    send(rig, broken, [reading(1), b"{", b"{", b"{"])
    outdated = new_meter(rig)
    old_client = Client(rig.info, outdated)
    with old_client:
        context = old_client.socket.context
        run("renew", rig.root, outdated["id"], "--revoke-old")
    with Client(rig.info, outdated, context=context) as client:
        assert client.connack[-1] == 5

    eventually(lambda: seen(rig, outdated).state is State.REFUSED)
    assert seen(rig, outdated).reason.endswith("that was replaced (revoked)")
    assert seen(rig, garbled).state is State.REFUSED
    assert "(bad_json)" in seen(rig, garbled).reason
    assert seen(rig, garbled).last_heard_us is not None
    assert seen(rig, broken).state is State.REFUSED
    assert state_alarms([seen(rig, broken)], now_us()) == []
    assert "have been refused for an hour" in alarms_in_an_hour(rig, broken)[0]
    assert seen(rig, noisy).state is State.OK
    assert alarms_in_an_hour(rig, noisy) == []
    assert seen(rig, noisy, now_us=now_us() + 3 * HOUR_US).state is State.SILENT

    for meter in (garbled, broken, outdated):
        send(rig, meter, [reading(9)])
        assert seen(rig, meter).state is State.OK


def test_the_certificate_in_use_is_the_old_one_until_the_new_one_is_shown(rig):
    meter = new_meter(rig, days=100)
    old_end_s = rig.site.registry().meters[meter["id"]].cert.expires_s
    Client(rig.info, meter).socket.close()
    eventually(lambda: seen(rig, meter).certificate == CertificateInUse("newest", old_end_s))
    assert seen(rig, meter).reason == "it has connected, but has sent no reading"
    run("renew", rig.root, meter["id"])
    assert seen(rig, meter).certificate == CertificateInUse("old", old_end_s)
    run("meter", "revoke", rig.root, meter["id"])
    assert (seen(rig, meter).state, seen(rig, meter).certificate) == (State.REVOKED, None)


def test_a_wrong_password_is_named(make_rig):
    rig = make_rig(2)
    run("configure", rig.root, "--passwords")
    run("meter", "password", rig.root, "m-00001")
    rig.start("gateway")
    lmn = {"host": "127.0.0.1", "port": rig.info["lmn"]["port"] + 5}
    login = {"flags": 0xC2, "more": text("m-00001") + text("wrong")}
    with Client({**rig.info, "lmn": lmn}, None, **login) as client:
        assert client.connack[-1] == 4
    eventually(lambda: overview(rig.site)[0].state is State.REFUSED)
    first, second = overview(rig.site)
    assert first.reason == "its connections are refused: the password is wrong (bad_password)"
    assert second.state is State.NEVER_SEEN


@pytest.mark.parametrize("store", ["sqlite", "postgresql"])
def test_each_host_tells_of_its_meters_and_of_one_that_calls_it_wrongly(make_rig, request, store):
    settings = {"network": {"base_port": free_ports(20)}}
    if store == "postgresql":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    rig = make_rig(2, **settings)
    resharding.reshard_by_count(rig.site, 2)
    ca = {"ca": rig.info["ca"]}
    first, second = (ca | gateway for gateway in rig.site.describe()["gateways"])
    for gateway in (first, second):
        command = [*VSMGW, "gateway", str(rig.root), "--host", gateway["host"]]
        rig.processes[gateway["host"]] = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    eventually(lambda: all(get(each["gateway_ops_url"] + "/readyz") for each in (first, second)))
    (sound,) = first["meters"]
    (stray,) = second["meters"]

    def deliver(gateway, meter, payload):
        with Client(gateway, meter) as client:
            client.deliver([payload])

    deliver(first, sound, reading(1))
    with Client(first, stray) as client:
        assert client.connack[-1] == 5
    eventually(lambda: seen(rig, stray).reason.endswith("(other_host)"), 5)
    assert [each.state for each in overview(rig.site)] == [State.OK, State.REFUSED]

    deliver(second, stray, b"{")
    eventually(lambda: "(bad_json)" in seen(rig, stray).reason, 5)
    deliver(second, stray, reading(2))
    assert [each.last_reading.value for each in overview(rig.site)] == [1, 2]
    assert [each.state for each in overview(rig.site)] == [State.OK, State.OK]


@pytest.mark.slow
def test_a_meter_that_sends_to_another_replica_is_seen(make_rig, postgres):
    rig = make_rig(store={"url": postgres.url}, gateway={"silent_after_s": 4})
    other = rig.copy("other", concentrator_url=rig.info["concentrator_url"])
    rig.start("gateway")
    other.start("gateway")
    meter = rig.info["gateways"][0]["meters"][0]
    send(other, meter, [reading(1)])
    send(other, meter, [reading(2)])
    assert seen(rig, meter).last_reading.value == 2
    eventually(lambda: rig.status()["figures"]["overdue_meters"] == 1)
    assert rig.status()["figures"]["never_seen_meters"] == 1


def test_a_killed_site_is_listed_and_a_damaged_journal_is_not_taken_for_empty(make_rig):
    rig = make_rig(1).start("gateway")
    meter = rig.info["gateways"][0]["meters"][0]
    send(rig, meter, [reading(1)])
    send(rig, meter, [reading(2)])
    rig.stop("gateway", signal.SIGKILL)
    assert seen(rig, meter).last_reading.value == 2

    for path in rig.site.data("h1").glob("journal.db*"):
        path.write_bytes(b"not a database" * 1000)
    unknown = seen(rig, meter)
    assert unknown.state is State.UNKNOWN
    assert unknown.reason.startswith("cannot read the journal: ")
    (alarm,) = state_alarms([unknown], now_us())
    assert alarm == f"the state of 1 meter(s) is unknown: {unknown.reason}"
