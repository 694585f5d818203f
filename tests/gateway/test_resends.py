"""Shared times, resends and retained messages, from the wire to the export."""

import signal
import subprocess
import time

import pytest

from loadtests.ports import free_ports
from loadtests.testbed.postgres import Postgres
from meter_emulator.encoders.p1 import telegram
from tests.broker import mosquitto
from tests.formats.telegrams import untimed_sml
from tests.gateway import helpers
from tests.gateway.helpers import first_meter, metrics, new_meter, run, send, stored, values
from tests.gateway.test_failover import start_pair
from tests.mqtt.client import Client
from tests.rig import eventually
from tests.support import ROOT, need_program, real_data
from vsmgw.site.provisioning import provision


def test_a_p1_clock_that_stands_still(shared):
    meter = new_meter(shared)
    capture = (real_data("reported") / "p1-clock-stands-still.txt").read_bytes()
    telegrams = [b"/" + each for each in capture.split(b"/")[1:]]
    for _ in range(2):
        send(shared, meter, telegrams, "p1")
    lines = stored(shared, meter)
    assert [line["values"]["1-0:1.8.1"]["value"] for line in lines] == [
        "812300",
        "812307",
        "812314",
    ]
    assert run("export", shared.root, "--meter", meter["id"], "--conflicts") == ""
    (page,) = helpers.pages(shared, "han_url", meter["consumer"])
    assert page == lines


@pytest.mark.slow
def test_mosquitto_brings_its_retained_message_again_at_each_connection(make_rig, tmp_path):
    rig = make_rig(1)
    meter = first_meter(rig)
    with provision(rig.site) as provisioner:
        provisioner.add_relay("house", [meter["id"]])
    rig.start("concentrator", "gateway")
    files = {"ca": rig.info["ca"], **rig.site.credentials("relay", "house")}
    config = (ROOT / "deploy" / "mosquitto-bridge.conf").read_text()
    config = config.replace("gateway.example.org:8883", f"localhost:{rig.info['lmn']['port']}")
    config = config.replace("restart_timeout 1 30", "restart_timeout 1")
    for name, key in (("ca.crt", "ca"), ("relay.crt", "cert"), ("relay.key", "key")):
        config = config.replace(f"/etc/mosquitto/vsmgw/{name}", str(files[key]))
    port = free_ports(1)

    def publish(energy_wh):
        command = [need_program("mosquitto_pub"), "-p", str(port), "-q", "1", "-r", "-s"]
        command += ["-t", f"meters/{meter['id']}/p1"]
        subprocess.run(command, input=telegram([f"1-0:1.8.0({energy_wh}*Wh)"]), check=True)

    def wait_until_taken(messages):
        names = ("readings_accepted_total", "readings_duplicated_total")
        eventually(lambda: sum(metrics(rig)[name] for name in names) >= messages)

    with mosquitto(tmp_path, port, config):
        eventually(lambda: metrics(rig)["connections"])
        publish(1)
        wait_until_taken(1)
        rig.stop("gateway")
        rig.start("gateway")
        wait_until_taken(1)
        rig.stop("gateway")
        publish(2)
        # Long enough for the bridge to try in vain.
        time.sleep(2.5)
        publish(3)
        rig.start("gateway")
        wait_until_taken(3)
        # Until no copy can come any more.
        time.sleep(2.5)
        publish(3)
        publish(4)
        eventually(lambda: 4 in values(stored(rig, meter)))
    assert values(stored(rig, meter)) == [1, 2, 3, 3, 4]


@pytest.mark.slow
def test_untimed_telegrams_in_flight_outlast_the_database_and_a_replica(make_rig, postgres):
    energies = list(range(1000, 1900))
    sent = {
        "sml": [untimed_sml(energy) for energy in energies],
        "p1": [telegram([f"1-0:1.8.0({energy}*Wh)"]) for energy in energies],
    }
    with Postgres() as server:
        rig = make_rig(store={"url": server.url})
        doomed, survivor = start_pair(rig.start("concentrator"))
        meters = {"sml": first_meter(rig, 0), "p1": first_meter(rig, 1)}
        with (
            Client(doomed.info, meters["sml"]) as sml,
            Client(doomed.info, meters["p1"]) as p1,
        ):
            clients = {"sml": sml, "p1": p1}
            for kind, client in clients.items():
                client.deliver(sent[kind][:600], kind)
            server.crash()
            for kind, client in clients.items():
                client.send(client.packets(sent[kind][600:], kind, first=601))
            eventually(lambda: doomed.status()["unready"])
            server.start()
            # The commit that waited is on disk now, and the one behind it may not be.
            sml.read()
            doomed.stop("gateway", signal.SIGKILL)
        for kind, meter in meters.items():
            send(survivor, meter, sent[kind], kind, dup=True)
        eventually(lambda: len(helpers.delivered(survivor)) >= 2 * len(energies))
        for meter in meters.values():
            lines = stored(survivor, meter)
            assert values(lines) == energies
            assert {line["status"] for line in lines} == {"ok"}
