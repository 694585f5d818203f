"""What vsmgw prints for real devices, and what those devices then rely on."""

import json
import socket
import ssl
import subprocess

import pytest
from cryptography import x509

from loadtests.ports import free_ports
from tests.broker import mosquitto
from tests.gateway.helpers import moment, run, stored, values
from tests.rig import eventually
from tests.support import ROOT, need_program, vsmgw
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site

MAPPING = ("--map", "Total_in=1-0:1.8.0:kWh")


def add(root, firmware, *words):
    return json.loads(run("meter", "add", root, "--firmware", firmware, "--json", *words))


@pytest.mark.parametrize("passwords", [False, True])
def test_tasmota_is_told_to_send_its_offset_and_which_build_it_needs(tmp_path, passwords):
    site = create_site(tmp_path / "site", settings={"network": {"passwords": passwords}})
    text = add(site.root, "tasmota", *MAPPING)["device_settings"]
    assert "SetOption52 1" in text
    assert "USE_SML_M" in text


def test_esphome_is_given_a_topic_for_each_key(tmp_path):
    site = create_site(tmp_path / "site")
    text = add(site.root, "esphome", *MAPPING)["device_settings"]
    assert 'state_topic: "vsmgw/sensor/Total_in/state"' in text


@pytest.mark.parametrize("listen", ["0.0.0.0", "::"])
@pytest.mark.parametrize("firmware", ["tasmota", "esphome", "vzlogger"])
def test_no_device_is_sent_to_loopback_by_a_site_without_a_name(tmp_path, listen, firmware):
    network = {"listen": listen, "passwords": firmware == "tasmota"}
    site = create_site(tmp_path / "site", settings={"network": network})
    text = add(site.root, firmware, *MAPPING)["device_settings"]
    assert "127.0.0.1" not in text
    assert "::1" not in text
    assert "--name" in text
    run("configure", site.root, "--name", "192.0.2.7")
    text = add(site.root, firmware, *MAPPING)["device_settings"]
    assert "192.0.2.7" in text
    assert "--name" not in text


def test_each_command_that_prints_an_address_asks_for_a_name(tmp_path):
    root = tmp_path / "site"
    for words in (
        ("init", root, "--listen", "0.0.0.0"),
        ("configure", root, "--passwords"),
        ("meter", "add", root),
        ("relay", "add", root, "house", "--meter", "m-00001"),
    ):
        assert "vsmgw configure SITE --name" in vsmgw(*words).stderr


def certificate_shown(port, cipher):
    """As Tasmota sees it: on TLS 1.2, and without a CA."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(cipher)
    with socket.create_connection(("127.0.0.1", port)) as plain, context.wrap_socket(plain) as tls:
        return x509.load_der_x509_certificate(tls.getpeercert(binary_form=True))


def test_a_renewal_keeps_both_keys_that_tasmota_may_have_pinned(make_rig):
    rig = make_rig(1, network={"passwords": True}).start("gateway")
    port = add(rig.root, "tasmota", *MAPPING)["port"]
    for kind in ("ECDSA", "RSA"):
        cipher = f"ECDHE-{kind}-AES128-GCM-SHA256"
        pinned = certificate_shown(port, cipher)
        run("renew", rig.root, "--all")
        eventually(lambda: certificate_shown(port, cipher) != pinned)  # noqa: B023
        assert certificate_shown(port, cipher).public_key() == pinned.public_key()


def test_a_pinned_key_outlasts_a_new_name_and_a_migration_but_not_its_revocation(tmp_path):
    def key_of(host):
        return x509.load_pem_x509_certificate(site.identity(host).read_bytes()).public_key()

    site = create_site(tmp_path / "site", settings={"network": {"passwords": True}})
    pinned = key_of("h1")
    run("configure", site.root, "--name", "new.example")
    with provision(site) as provisioner:
        provisioner.replace_host("h1", "h1-2")
    assert key_of("h1-2") == pinned
    assert "MqttFingerprint1 00 00" in vsmgw("renew", site.root, "h1-2", "--revoke-old").stderr
    assert key_of("h1-2") != pinned


@pytest.mark.slow
def test_a_leaked_rsa_key_is_replaced_only_on_request_and_never_comes_back(make_rig):
    def shown():
        return certificate_shown(port, "ECDHE-RSA-AES128-GCM-SHA256")

    def key_after_renewal(*flags, says=""):
        before = shown()
        assert says in vsmgw("renew", rig.root, "h1", *flags).stderr
        eventually(lambda: shown() != before)
        return shown().public_key()

    rig = make_rig(1, network={"passwords": True}).start("gateway")
    port = add(rig.root, "tasmota", *MAPPING)["port"]
    leaked = shown().public_key()
    key_file = rig.root / "ca" / "rsa-h1.key"
    leaked_pem = key_file.read_bytes()
    assert key_after_renewal("--revoke-old", says="add --new-rsa-key") == leaked
    new = key_after_renewal("--new-rsa-key", says="MqttFingerprint1 00 00")
    assert new != leaked and key_file.read_bytes() != leaked_pem
    # Another copy of the folder still has the old file.
    key_file.write_bytes(leaked_pem)
    assert key_after_renewal() == new
    refused = vsmgw("renew", rig.root, "concentrator", "--new-rsa-key", code=2)
    assert "needs a host" in refused.stderr


@pytest.mark.slow
def test_the_shipped_bridge_keeps_tasmotas_messages_while_the_gateway_is_away(make_rig, tmp_path):
    def publish(second):
        message = {"Time": moment(second), "SML": {"Total_in": second / 1000}}
        command = [need_program("mosquitto_pub"), "-p", str(port), "-q", "0", "-s"]
        command += ["-t", "tele/tasmota_kitchen/SENSOR"]
        subprocess.run(command, input=json.dumps(message).encode(), check=True)

    rig = make_rig(1).start("concentrator", "gateway")
    kitchen = add(rig.root, "tasmota", "kitchen", *MAPPING)
    relay = json.loads(run("relay", "add", rig.root, "house", "--json", "--meter", "kitchen"))
    config = (ROOT / "deploy" / "mosquitto-bridge.conf").read_text()
    config = config.replace("gateway.example.org:8883", f"localhost:{relay['port']}")
    for name, key in (("ca.crt", "ca"), ("relay.crt", "cert"), ("relay.key", "key")):
        config = config.replace(f"/etc/mosquitto/vsmgw/{name}", relay[key])
    port = free_ports(1)
    with mosquitto(tmp_path, port, config):
        eventually(lambda: rig.status()["figures"]["connections"] == 1)
        publish(1)
        eventually(lambda: stored(rig, kitchen))
        rig.stop("gateway")
        publish(2)
        publish(3)
        rig.start("gateway")
        eventually(lambda: rig.status()["figures"]["connections"] == 1, 60)
        publish(4)
        eventually(lambda: 4 in values(stored(rig, kitchen)))
    assert values(stored(rig, kitchen)) == [1, 2, 3, 4]
