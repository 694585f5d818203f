import json
import os
import subprocess

import pytest

from loadtests.ports import free_ports
from tests.broker import mosquitto
from tests.gateway.helpers import first_meter, send
from tests.rig import eventually
from tests.support import VSMGW, need_program, vsmgw
from vsmgw.clients.homeassistant.entities import Entities
from vsmgw.metering.times import format_time, now_us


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

    flags = ["--broker", f"mqtt://127.0.0.1:{port}", "--gateway", "gw-00001", "--every", "0.1"]
    environment = {**os.environ, "VSMGW_BROKER_PASSWORD": ""}
    with subprocess.Popen(
        [*VSMGW, "homeassistant", running.root, *flags], env=environment
    ) as process:
        try:
            send(running, first_meter(running, 1), [reading(777)])
            send(running, meter, [reading(12345.6), reading(12345.7), reading(0)])
            with mosquitto(tmp_path, port):
                wanted = {"vsmgw/gw-00001/m-00001/1-0:1.8.0": "12.3457"}
                eventually(
                    lambda: retained() == {**wanted, "vsmgw/gw-00001/availability": "online"}
                )
                process.terminate()
                assert process.wait(20) == 0
                assert retained() == {**wanted, "vsmgw/gw-00001/availability": "offline"}
        finally:
            process.kill()
