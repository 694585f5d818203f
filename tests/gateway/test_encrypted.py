"""M-Bus, DLMS and encrypted P1 through a running gateway, also before it has their key."""

import json
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from meter_emulator.encoders.dlms import encode_dlms, encrypt_p1
from meter_emulator.encoders.mbus import encode_mbus
from meter_emulator.encoders.p1 import telegram
from tests.gateway.helpers import first_meter, new_meter, quarantine, run, send, stored
from tests.rig import eventually
from tests.support import real_data
from vsmgw.errors import VsmgwError
from vsmgw.formats.format import MeterKeys
from vsmgw.metering.reading import Reading, Value

KEYS = MeterKeys(bytes(range(16)), bytes(range(16, 32)))


def encrypted(topic, energy_wh, counter):
    """Without a clock."""
    reading = Reading(None, {"1-0:1.8.0": Value(Decimal(energy_wh), "Wh")}, "12345678")
    if topic == "p1":
        return encrypt_p1(telegram([f"1-0:1.8.0({energy_wh}*Wh)"]), KEYS, counter=counter)
    encode = encode_mbus if topic == "mbus" else encode_dlms
    return encode(reading, ZoneInfo("UTC"), keys=KEYS, counter=counter)


@pytest.fixture
def set_key(tmp_path):
    def set_key(rig, meter, aes_key, auth_key=None):
        options = []
        for option, key in (("--file", aes_key), ("--auth-file", auth_key)):
            if key:
                (tmp_path / option).write_text(key)
                options += [option, tmp_path / option]
        return run("meter", "key", rig.root, meter["id"], *options)

    return set_key


def energies(readings):
    return [int(each["values"]["1-0:1.8.0"]["value"]) for each in readings]


def alarms_about(rig, meter):
    return [alarm for alarm in rig.status()["alarms"] if meter["id"] in alarm]


@pytest.mark.parametrize("topic", ["mbus", "dlms", "p1"])
def test_frames_from_before_the_key_become_readings_as_of_their_arrival(shared, set_key, topic):
    meter = new_meter(shared)
    # With a repeat, and a replay.
    early = [(5, 10), (6, 11), (6, 11), (5, 10), (7, 12)]
    send(shared, meter, [encrypted(topic, *each) for each in early], topic)
    kept = quarantine(shared, meter)
    assert [each["cause"] for each in kept] == ["no_key"] * 5
    assert "(no_key)" in alarms_about(shared, meter)[0]

    assert "5 still give no reading" in set_key(shared, meter, "ab" * 16, KEYS.auth_key.hex())
    assert stored(shared, meter) == []
    assert "3 quarantined telegram(s)" in set_key(shared, meter, KEYS.aes_key.hex())
    assert alarms_about(shared, meter) == []
    send(shared, meter, [encrypted(topic, 8, 13)], topic)
    again = run("quarantine", shared.root, "--retry", "--meter", meter["id"])
    assert ": 0 quarantined" in again
    recovered = [each.get("recovered", False) for each in quarantine(shared, meter)]
    assert recovered == [True, True, True, False, True]

    readings = stored(shared, meter)
    assert energies(readings) == [5, 6, 7, 8]
    assert [each["time"] for each in readings[:3]] == [kept[place]["time"] for place in (0, 1, 4)]
    assert {each["status"] for each in readings} == {"ok"}


def test_a_key_can_be_set_while_the_site_is_down_and_the_retry_made_later(running, set_key):
    meter = first_meter(running)
    send(running, meter, [encrypted("mbus", 5, 10)], "mbus")
    running.stop("gateway")
    assert "Set the AES key" in set_key(running, meter, KEYS.aes_key.hex())
    with pytest.raises(VsmgwError, match="start the site"):
        run("quarantine", running.root, "--retry")
    running.start("gateway")
    # A live telegram comes first, with a higher counter.
    send(running, meter, [encrypted("mbus", 6, 11)], "mbus")
    retried = json.loads(run("quarantine", running.root, "--retry", "--json"))
    assert retried["delivered"] == 1
    assert energies(stored(running, meter)) == [5, 6]


def test_a_retry_that_was_not_noted_stores_nothing_twice(shared, set_key):
    meter = new_meter(shared)
    send(shared, meter, [encrypted("mbus", 5, 10), encrypted("mbus", 6, 11)], "mbus")
    set_key(shared, meter, KEYS.aes_key.hex())
    (shared.site.root / "recovered.json").unlink()
    assert "2 quarantined" in run("quarantine", shared.root, "--retry", "--meter", meter["id"])
    assert energies(stored(shared, meter)) == [5, 6]


@pytest.mark.parametrize("has_key_at_first", [True, False])
def test_a_meter_that_counts_anew_is_recovered_only_with_a_new_start(
    shared, set_key, has_key_at_first
):
    meter = new_meter(shared)
    if has_key_at_first:
        set_key(shared, meter, KEYS.aes_key.hex())
    # With a true replay before the new count.
    sent = [(4, 499), (5, 500), (4, 499), (6, 1), (7, 2)]
    send(shared, meter, [encrypted("mbus", *each) for each in sent], "mbus")
    set_key(shared, meter, KEYS.aes_key.hex())
    retry = ("quarantine", shared.root, "--retry", "--also-replayed", "--meter", meter["id"])
    assert "2 still give no reading" in run(*retry)
    run("meter", "key", shared.root, meter["id"], "--remove")
    set_key(shared, meter, KEYS.aes_key.hex())
    send(shared, meter, [encrypted("mbus", 8, 3)], "mbus")
    assert energies(stored(shared, meter)) == [4, 5, 8]
    run(*retry)
    run(*retry)
    send(shared, meter, [encrypted("mbus", 9, 4)], "mbus")
    assert energies(stored(shared, meter)) == [4, 5, 6, 7, 8, 9]


def test_an_energy_unit_recovers_the_telegrams_that_had_nothing_else(shared):
    meter = new_meter(shared)
    send(shared, meter, [telegram(["1-0:1.8.0(012.345)"])], "p1")
    assert "(empty)" in alarms_about(shared, meter)[0]
    run("meter", "set", shared.root, meter["id"], "--energy-unit", "kWh")
    assert energies(stored(shared, meter)) == [12345]
    assert alarms_about(shared, meter) == []


def test_energy_that_is_left_out_for_want_of_a_unit_raises_an_alarm(shared):
    meter = new_meter(shared)
    send(shared, meter, [telegram(["1-0:1.8.0(012.345)", "1-0:32.7.0(230*V)"])], "p1")
    assert "without a unit" in alarms_about(shared, meter)[0]
    run("meter", "set", shared.root, meter["id"], "--energy-unit", "kWh")
    eventually(lambda: alarms_about(shared, meter) == [])


@pytest.mark.parametrize(
    ("folder", "topic"),
    [("wmbus-oms", "mbus"), ("mbus-wired", "mbus"), ("dlms", "dlms"), ("p1-encrypted", "p1")],
)
@pytest.mark.slow
def test_real_frames_give_what_decode_gives(shared, set_key, folder, topic):
    path = real_data(folder)
    compared = 0
    for name, expected in json.loads((path / "expected.json").read_text())["files"].items():
        meter = new_meter(shared, "gw-00001")
        options = []
        if aes_key := expected.get("key"):
            auth_key = expected.get("authentication_key")
            set_key(shared, meter, aes_key, auth_key)
            options = ["--aes-key", aes_key, *(["--auth-key", auth_key] if auth_key else [])]
        send(shared, meter, [(path / name).read_bytes()], topic)
        try:
            lines = run("decode", path / name, "--json", *options).splitlines()
        except VsmgwError:
            assert quarantine(shared, meter), name
            continue
        decoded = [json.loads(line)["values"] for line in lines]
        assert [each["values"] for each in stored(shared, meter)] == decoded, name
        compared += 1
    assert compared
