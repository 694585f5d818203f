"""Reader firmware, passwords, relays and flags, through a running gateway."""

import json
import ssl
import subprocess
from decimal import Decimal

import pytest

from loadtests.ports import free_ports
from tests.broker import mosquitto
from tests.formats.samples import TASMOTA_STATUS
from tests.gateway import helpers
from tests.gateway.helpers import moment, new_meter, quarantine, reading, run, send, stored
from tests.mqtt.client import Client, packet, publish, text, tls
from tests.rig import Rig, eventually
from tests.support import ROOT, need_program, real_data, vsmgw

ACCEPTED = b"\x20\2\0\0"
BAD_PASSWORD = b"\x20\2\0\4"
MAPPING = ("--map", "Total_in=1-0:1.8.0:kWh", "--map", "Power_curr=1-0:16.7.0")


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("readers") / "site", 1, network={"passwords": True})
    try:
        yield rig.start("concentrator", "gateway")
    finally:
        rig.close()


def add(rig, *flags):
    return json.loads(run("meter", "add", rig.root, "--gateway", "gw-00001", "--json", *flags))


def log_in(rig, meter, password=None, context=None):
    """With a retained Will, as Tasmota has."""
    info = {"lmn": {"host": "127.0.0.1", "port": meter["port"]}}
    more = (
        text("tele/x/LWT")
        + text("Offline")
        + text(meter["id"])
        + text(password or meter["password"])
    )
    return Client(info, meter, context=context or tls(rig.info["ca"], None), flags=0xEE, more=more)


def sensor(second, kwh, watts=5):
    return json.dumps(
        {"Time": moment(second), "SML": {"Total_in": kwh, "Power_curr": watts}}
    ).encode()


def test_tasmota_as_it_ships(rig):
    meter = add(rig, "--firmware", "tasmota", *MAPPING)
    assert f"MqttPassword {meter['password']};" in meter["device_settings"]
    context = tls(rig.info["ca"], None)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("ECDHE-RSA-AES128-GCM-SHA256")
    with log_in(rig, meter, context=context) as client:
        assert client.connack == ACCEPTED
        client.send(packet(0x82, b"\0\1" + text("cmnd/x/#") + b"\0"))
        assert client.read() == b"\x90\3\0\1\0"
        client.send(publish("tele/x/LWT", b"Online", qos=0) + publish("tele/x/STATE", b"{}", qos=0))
        for message in (sensor(0, 12.3456), sensor(10, 0), sensor(20, 0, 0), sensor(30, 12.3457)):
            client.send(publish("tele/x/SENSOR", message, qos=0))
        lines = eventually(lambda: len(found := stored(rig, meter)) == 4 and found)
    assert [line["status"] for line in lines] == ["ok", "counter_dropped", "all_zero", "ok"]
    kept = helpers.delivered(rig, "--meter", meter["id"], "--only-ok")
    assert [line["values"]["1-0:1.8.0"]["value"] for line in kept] == ["12345.6", "12345.7"]
    assert not quarantine(rig, meter)
    assert helpers.metrics(rig)["readings_flagged_total", "all_zero"] >= 1
    assert meter["password"] not in rig.site.registry_file.read_text() + rig.log("gateway")


def energy_of_status_reply(rig, payload):
    """In Wh, as it is stored once mosquitto_pub has sent it with a password."""
    meter = add(rig, "--firmware", "tasmota", *MAPPING)
    command = [need_program("mosquitto_pub"), "-h", "localhost", "-p", str(meter["port"])]
    command += ["--cafile", meter["ca"], "-u", meter["id"], "-P", meter["password"]]
    subprocess.run([*command, "-q", "1", "-t", "stat/x/STATUS8", "-s"], input=payload, check=True)
    (line,) = stored(rig, meter)
    return Decimal(line["values"]["1-0:1.8.0"]["value"])


def test_our_tasmota_sample(rig):
    assert energy_of_status_reply(rig, TASMOTA_STATUS) == Decimal("4711081.5")


def test_real_tasmota_messages(rig):
    for path in sorted(real_data("tasmota").glob("*.json")):
        sent = json.loads(path.read_text(), parse_float=Decimal)["StatusSNS"]["SML"]
        assert energy_of_status_reply(rig, path.read_bytes()) == 1000 * sent["Total_in"]


@pytest.mark.parametrize(
    ("kind", "topic", "setting"),
    [
        ("esphome", "x/sensor/total_in/state", "client_certificate_key: |"),
        ("vzlogger", "vz/Total_in/raw", '"certfile"'),
    ],
)
def test_readers_with_a_certificate(rig, kind, topic, setting):
    meter = add(rig, "--firmware", kind, *MAPPING)
    assert setting in meter["device_settings"]
    send(rig, meter, [b"1.5", b"1.6"], topic)
    assert helpers.values(stored(rig, meter)) == [1500, 1600]


def test_wrong_passwords_lock_that_meter_out_and_no_other(rig):
    meter = add(rig, "--password")
    other = add(rig, "--password")
    for _ in range(4):
        assert log_in(rig, meter, "wrong").connack == BAD_PASSWORD
    assert log_in(rig, meter).connack == ACCEPTED
    for _ in range(5):
        assert log_in(rig, meter, other["password"]).connack == BAD_PASSWORD
    assert log_in(rig, meter).connack == BAD_PASSWORD
    assert log_in(rig, other).connack == ACCEPTED


def test_the_password_listener_takes_nobody_without_one(rig):
    port = add(rig, "--password")["port"]
    without = {"id": "m-00001", "port": port}
    assert log_in(rig, without, "anything").connack == BAD_PASSWORD
    assert (
        Client({**rig.info, "lmn": {"host": "127.0.0.1", "port": port}}, None).connack
        == BAD_PASSWORD
    )


@pytest.mark.parametrize("verb", ["password", "revoke"])
def test_a_new_password_or_revoking_ends_the_connection(rig, verb):
    meter = add(rig, "--password")
    with log_in(rig, meter) as client:
        assert client.is_alive()
        run("meter", verb, rig.root, meter["id"])
        assert client.read() == b""
    assert log_in(rig, meter).connack != ACCEPTED


def test_passwords_are_opt_in(make_rig):
    root = make_rig(1).root
    assert "--passwords" in vsmgw("meter", "add", root, "--password", code=2).stderr
    assert len(json.loads(run("meter", "list", root, "--json"))) == 1


def test_the_shipped_bridge_delivers_for_named_meters_alone(rig, tmp_path):
    named = new_meter(rig)
    stranger = new_meter(rig)
    kitchen = add(rig, "kitchen", "--firmware", "tasmota", *MAPPING)
    meters = ("--meter", named["id"], "--meter", "kitchen")
    relay = json.loads(run("relay", "add", rig.root, "house", "--json", *meters))
    config = (ROOT / "deploy" / "mosquitto-bridge.conf").read_text()
    config = config.replace("gateway.example.org:8883", f"localhost:{relay['port']}")
    for name, key in (("ca.crt", "ca"), ("relay.crt", "cert"), ("relay.key", "key")):
        config = config.replace(f"/etc/mosquitto/vsmgw/{name}", relay[key])
    messages = {
        f"meters/{stranger['id']}/readings": reading(1),
        f"meters/{named['id']}/readings": reading(2),
        "tele/tasmota_kitchen/SENSOR": sensor(3, 0.003),
    }
    with mosquitto(tmp_path, port := free_ports(1), config):
        for topic, payload in messages.items():
            command = [need_program("mosquitto_pub"), "-p", str(port), "-q", "1", "-t", topic, "-s"]
            subprocess.run(command, input=payload, check=True)
        assert helpers.values(eventually(lambda: stored(rig, kitchen))) == [3]
    assert helpers.values(stored(rig, named)) == [2]
    assert not stored(rig, stranger)
    assert [each["cause"] for each in quarantine(rig, relay)] == ["foreign_topic"]


def test_a_relay_follows_revocations(rig):
    meter = new_meter(rig)
    relay = json.loads(run("relay", "add", rig.root, "shed", "--json", "--meter", meter["id"]))
    topic = f"meters/{meter['id']}/readings"
    with Client(rig.info, relay) as client:
        client.deliver([reading(1)], topic)
        run("meter", "revoke", rig.root, meter["id"])
        assert Client(rig.info, meter).connack != ACCEPTED
        client.deliver([reading(2)], topic)
        run("relay", "revoke", rig.root, "shed")
        assert client.read() == b""
    assert helpers.values(stored(rig, meter)) == [1]


def test_history_and_silence_outlast_a_kill(make_rig):
    rig = make_rig(gateway={"silent_after_s": 0.5}).start("concentrator", "gateway")
    meter = helpers.first_meter(rig)
    send(rig, meter, [reading(1, 5000)])
    rig.stop("gateway", 9)
    rig.start("gateway")
    eventually(lambda: helpers.metrics(rig)["silent_meters"] == 1)
    assert f"1 meter(s) have gone silent: {meter['id']}" in vsmgw("status", rig.root).stdout
    send(rig, meter, [reading(2, 0)])
    assert [line["status"] for line in stored(rig, meter)] == ["ok", "counter_dropped"]
    run("meter", "revoke", rig.root, meter["id"])
    eventually(lambda: helpers.metrics(rig)["silent_meters"] == 0)
