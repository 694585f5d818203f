"""MQTT and identity, against one running site."""

import base64
import ssl
import subprocess

import aiomqtt
import pytest

from tests.gateway.helpers import (
    delivered,
    events,
    first_meter,
    metrics,
    new_meter,
    quarantine,
    reading,
    run,
    send,
    stored,
    values,
)
from tests.mqtt.client import Client, packet, puback, publish, text, tls
from tests.rig import eventually
from tests.support import need_program, vsmgw

ACCEPTED = b"\x20\2\0\0"
NOT_AUTHORIZED = b"\x20\2\0\5"


@pytest.mark.parametrize("version", ["mqttv311", "mqttv5"])
def test_mosquitto_at_each_qos(shared, version):
    meter = new_meter(shared)
    lmn = shared.info["lmn"]
    command = [need_program("mosquitto_pub"), "-h", lmn["host"], "-p", str(lmn["port"])]
    command += ["--cafile", shared.info["ca"], "--cert", meter["cert"], "--key", meter["key"]]
    command += ["-V", version, "-t", f"meters/{meter['id']}/readings", "-r"]
    for qos in range(3):
        subprocess.run([*command, "-q", str(qos), "-m", reading(qos)], check=True, timeout=30)
    assert values(stored(shared, meter)) == [0, 1, 2]


@pytest.mark.parametrize("version", [aiomqtt.ProtocolVersion.V311, aiomqtt.ProtocolVersion.V5])
async def test_paho_at_each_qos_with_a_will_and_a_subscription(shared, version):
    meter = new_meter(shared)
    lmn = shared.info["lmn"]
    will = aiomqtt.Will("tele/reader/LWT", "Offline", qos=1, retain=True)
    options = {"protocol": version, "will": will, "tls_context": tls(shared.info["ca"], meter)}
    async with aiomqtt.Client(lmn["host"], lmn["port"], timeout=30, **options) as client:
        assert list(await client.subscribe("cmnd/reader/#", qos=1)) == [0]
        for qos in range(3):
            await client.publish(f"meters/{meter['id']}/readings", reading(qos), qos)
        await client.unsubscribe("cmnd/reader/#")
    assert values(stored(shared, meter)) == [0, 1, 2]


def test_neither_a_will_nor_a_reading_reaches_anyone(shared):
    meter = new_meter(shared)
    will = text(f"meters/{meter['id']}/readings") + text(reading(9))
    with Client(shared.info, first_meter(shared)) as neighbour:
        neighbour.send(packet(0x82, b"\0\1" + text("#") + b"\1"))
        assert neighbour.read() == b"\x90\3\0\1\0"
        with Client(shared.info, meter, flags=0x06, more=will) as client:
            client.deliver([reading(1)])
        assert values(stored(shared, meter)) == [1]
        assert neighbour.is_alive()


def test_an_alias_stands_for_its_topic_on_one_connection(shared):
    meter = new_meter(shared)
    alias = b"\x23\0\1"
    by_alias = publish("", reading(2), 2, version=5, properties=alias)
    with Client(shared.info, meter, 5) as client:
        client.deliver([reading(1)], properties=alias)
        client.send(by_alias)
        assert client.read() == puback(2)
    with Client(shared.info, meter, 5) as client:
        client.send(by_alias)
        assert [client.read(), client.read()] == [b"\xe0\1\x82", b""]
    assert values(stored(shared, meter)) == [1, 2]


@pytest.mark.parametrize(("version", "last_words"), [(4, b""), (5, b"\xe0\1\x8e")])
def test_a_client_id_takes_over_only_from_the_same_meter(shared, version, last_words):
    meter = first_meter(shared)
    info = shared.info
    with Client(info, meter, version) as old, Client(info, first_meter(shared, 1)) as neighbour:
        assert old.is_alive()
        with Client(info, meter) as new:
            assert [old.read(), old.read()] == [last_words, b""]
            assert new.is_alive() and neighbour.is_alive()


def test_silence_ends_a_connection_unless_keep_alive_is_off(shared):
    with (
        Client(shared.info, first_meter(shared), client_id="patient") as patient,
        Client(shared.info, first_meter(shared), 5, keep_alive_s=1) as silent,
    ):
        assert [silent.read(), silent.read()] == [b"\xe0\1\x8d", b""]
        assert patient.is_alive()


def test_tls_1_2_uses_a_suite_of_the_bsi(shared):
    context = tls(shared.info["ca"], first_meter(shared))
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    with Client(shared.info, None, context=context) as client:
        assert client.connack == ACCEPTED
        assert client.socket.cipher()[0] == "ECDHE-ECDSA-AES128-GCM-SHA256"


def test_a_wrong_certificate_stores_nothing(shared, make_rig):
    meter = first_meter(shared)
    revoked = new_meter(shared)
    run("meter", "revoke", shared.root, revoked["id"])
    # The other site's first meter has the same id as ours.
    cases = [(None, b""), (first_meter(make_rig()), b""), (new_meter(shared, days=-0.5), b"")]
    cases += [(each, NOT_AUTHORIZED) for each in (revoked, revoked["consumer"])]
    cases += [(shared.info["headend"], NOT_AUTHORIZED)]
    before = metrics(shared)
    for identity, answer in cases:
        with Client(shared.info, identity) as client:
            name = client.id or meter["id"]
            client.send(publish(f"meters/{name}/readings", reading(1)))
            assert (client.connack, client.read()) == (answer, b"")
    after = metrics(shared)
    for cause, count in {"tls": 3, "revoked": 1, "wrong_role": 2}.items():
        key = ("connections_refused_total", cause)
        assert after[key] - before[key] == count
    assert after["readings_accepted_total"] == before["readings_accepted_total"]


def test_the_hosts_own_certificate_is_answered_but_stores_nothing(shared):
    pem = shared.site.identity("h1")
    meter = new_meter(shared)
    send(shared, {"cert": pem, "key": pem, "id": meter["id"]}, [reading(1)])
    assert stored(shared, meter) == []


def test_a_meter_cannot_speak_for_another_even_of_its_household(shared):
    meter = new_meter(shared)
    other = new_meter(shared, meter["gateway"])
    for kind in ("readings", "sml"):
        send(shared, meter, [reading(1)], f"meters/{other['id']}/{kind}")
    with Client(shared.info, meter, 5) as client:
        client.send(client.packets([reading(1)], f"meters/{other['id']}/readings"))
        assert client.read() == b"\x40\3\0\1\x87"
    assert delivered(shared, "--gateway", meter["gateway"]) == []
    kept = [(each["cause"], each["payload"]) for each in quarantine(shared, meter)]
    assert kept == [("foreign_topic", "")] * 3


def test_bad_payloads_are_quarantined_and_disturb_nothing(shared):
    meter = new_meter(shared)
    bad = [b"\xff" * 5000, b'{"time": "noon", "values": {}}', reading(2, "many")]
    with Client(shared.info, meter) as client:
        client.deliver([reading(1), *bad, reading(3)])
        client.deliver([b"Online"], "tele/reader/LWT")
        client.deliver([b"", b"noise\1"], "sml")
    assert values(stored(shared, meter)) == [1, 3]
    kept = quarantine(shared, meter)
    causes = ["bad_json", "bad_time", "bad_value", "unknown_topic", "no_values", "junk"]
    assert [each["cause"] for each in kept] == causes
    hint = kept[causes.index("unknown_topic")]["detail"]
    topics = f"meters/{meter['id']}/dlms, /mbus, /p1, /readings, /sml"
    assert hint == f"this meter publishes on one of {topics}"
    assert [base64.b64decode(each["payload"]) for each in kept[:3]] == [b[:4096] for b in bad]
    logged = [line for line in events(shared) if line.get("meter") == meter["id"]]
    assert [(line["event"], line["cause"]) for line in logged] == [
        ("quarantined", c) for c in causes
    ]
    assert "bad_value" in vsmgw("quarantine", shared.root).stdout


def test_revoking_ends_a_live_connection_and_undoes_nothing(shared):
    meter = new_meter(shared)
    neighbour = new_meter(shared)
    with Client(shared.info, meter, 5) as client, Client(shared.info, neighbour) as other:
        client.deliver([reading(1)])
        run("meter", "revoke", shared.root, meter["id"])
        assert [client.read(), client.read()] == [b"\xe0\1\x87", b""]
        assert other.is_alive()
        run("gateways", "revoke", shared.root, neighbour["gateway"])
        assert other.read() == b""
    assert values(stored(shared, meter)) == [1]


def test_a_new_name_is_in_the_certificate_without_a_restart(shared):
    def verified():
        try:
            with Client(shared.info, first_meter(shared), name="gateway.example") as client:
                return client.connack == ACCEPTED
        except ssl.SSLCertVerificationError:
            return False

    assert not verified()
    run("configure", shared.root, "--name", "gateway.example")
    eventually(verified)
