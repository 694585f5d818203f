import json
import os
import socket
import ssl
import subprocess

import pytest

from loadtests.ports import free_ports
from tests.broker import mosquitto
from tests.gateway.helpers import first_meter, new_meter, send
from tests.rig import eventually
from tests.support import VSMGW, need_program, vsmgw
from vsmgw.clients.homeassistant.entities import Entities
from vsmgw.metering.times import format_time, now_us
from vsmgw.pki.tls import outside_context


def line(minute, value, status="ok", code="1-0:1.8.0", unit="Wh", meter="m.1"):
    values = {code: {"value": value, "unit": unit}}
    return {
        "meter": meter,
        "time": f"2026-01-14T07:{minute:02d}:00Z",
        "status": status,
        "values": values,
    }


def published(*lines):
    entities = Entities("abcd", "gw", "homeassistant")
    entities.update(lines)
    return entities.messages


def test_energy_suits_the_dashboard():
    (topic, config), (state, value) = published(line(0, "12345.6")).items()
    assert topic == "homeassistant/sensor/vsmgw_abcd_m_2e1/1-0_3a1_2e8_2e0/config"
    wanted = {
        "device_class": "energy",
        "state_class": "total_increasing",
        "unit_of_measurement": "kWh",
    }
    assert json.loads(config).items() >= {**wanted, "state_topic": state}.items()
    assert value == "12.3456"


def test_no_zero_no_flagged_and_no_older_value_is_sent():
    assert published(line(0, "0.0"), line(1, "5", "counter_jumped")) == {}
    assert (
        published(line(5, "2000"), line(6, "0"), line(4, "1000"))["vsmgw/gw/m.1/1-0:1.8.0"]
        == "2.000"
    )


def test_power_may_be_zero():
    assert published(line(0, "0", code="1-0:16.7.0", unit="W"))["vsmgw/gw/m.1/1-0:16.7.0"] == "0"


def test_similar_ids_stay_apart():
    assert len(published(line(0, "1"), line(0, "1", meter="m_1"))) == 4


@pytest.mark.parametrize(
    ("url", "words"), [("http://x", "mqtt://"), ("mqtt://a:secret@x", "PASSWORD")]
)
def test_bad_brokers(make_rig, url, words):
    message = vsmgw("homeassistant", make_rig(1).root, "--broker", url, code=2).stderr
    assert words in message
    assert "secret" not in message


def test_a_broker_that_comes_late_gets_one_household(running, tmp_path):
    port = free_ports(1)
    meter = first_meter(running)

    def retained():
        command = [need_program("mosquitto_sub"), "-p", str(port), "-t", "vsmgw/#", "-v", "-W", "1"]
        done = subprocess.run(command, capture_output=True, text=True)
        return dict(each.split() for each in done.stdout.splitlines())

    def reading(value):
        return json.dumps({"time": format_time(now_us()), "values": {"1-0:1.8.0": value}}).encode()

    # It last sent long before the time that the publisher looks back to.
    water = new_meter(running, "gw-00001")
    old = {"time": format_time(now_us() - 5 * 3600 * 10**6), "values": {"8-0:1.0.0": 81.5}}
    send(running, water, [json.dumps(old).encode()])
    flags = ["--broker", f"mqtt://127.0.0.1:{port}", "--gateway", "gw-00001", "--every", "0.1"]
    environment = {**os.environ, "VSMGW_BROKER_PASSWORD": ""}
    with subprocess.Popen(
        [*VSMGW, "homeassistant", running.root, *flags], env=environment
    ) as process:
        try:
            send(running, first_meter(running, 1), [reading(777)])
            send(running, meter, [reading(12345.6), reading(12345.7), reading(0)])
            with mosquitto(tmp_path, port):
                wanted = {
                    "vsmgw/gw-00001/m-00001/1-0:1.8.0": "12.3457",
                    f"vsmgw/gw-00001/{water['id']}/8-0:1.0.0": "81.5",
                }
                eventually(
                    lambda: retained() == {**wanted, "vsmgw/gw-00001/availability": "online"}
                )
                process.terminate()
                assert process.wait(20) == 0
                assert retained() == {**wanted, "vsmgw/gw-00001/availability": "offline"}
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("unit", "value", "announced", "state"),
    [
        ("J", "12345000000", ("energy", "total_increasing", "GJ"), "12.345000000"),
        ("°C", "61.5", ("temperature", "measurement", "°C"), "61.5"),
    ],
)
def test_a_heat_meter_has_device_classes(unit, value, announced, state):
    config, sent = published(line(0, value, code="0-1:24.2.1", unit=unit)).values()
    keys = ("device_class", "state_class", "unit_of_measurement")
    assert tuple(map(json.loads(config).get, keys)) == announced
    assert sent == state


def certify_as_mosquitto_advises(folder, name):
    """As in its manual page mosquitto-tls: the CA has no key usage, and the server no extension."""
    folder.mkdir()
    new_key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    for words in (
        f"req -new -x509 -extensions v3_ca {new_key} -subj /CN=ca -keyout ca.key -out ca.crt",
        f"req -new {new_key} -subj /CN={name} -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        command = [need_program("openssl"), *words.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


def test_a_ca_made_by_mosquittos_recipe_is_trusted_and_no_other(tmp_path, monkeypatch):
    def as_in_python_3_13(*args, **kwargs):
        context = create_default_context(*args, **kwargs)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def handshake(ca, name):
        with socket.create_connection(("127.0.0.1", port)) as plain:
            outside_context(ca).wrap_socket(plain, server_hostname=name).close()

    create_default_context = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    own = certify_as_mosquitto_advises(tmp_path / "own", "broker.example")
    other = certify_as_mosquitto_advises(tmp_path / "other", "broker.example")
    port = free_ports(1)
    with mosquitto(tmp_path, port, f"certfile {own}/server.crt\nkeyfile {own}/server.key\n"):
        handshake(own / "ca.crt", "broker.example")
        for ca, name in ((other / "ca.crt", "broker.example"), (own / "ca.crt", "else.example")):
            with pytest.raises(ssl.SSLCertVerificationError):
                handshake(ca, name)
