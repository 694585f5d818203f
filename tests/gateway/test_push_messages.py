"""DLMS and encrypted P1 through a running gateway, in pieces, and with their keys."""

from meter_emulator.encoders import dlms, encode_p1
from tests.formats.push import KEYS, household
from tests.formats.telegrams import BERLIN, in_pieces
from tests.gateway.helpers import new_meter, quarantine, run, send, stored, values

READINGS = [household(number) for number in range(3)]
ENERGIES = [5_000_000, 5_070_001, 5_140_002]


def meter_with_keys(rig, folder):
    meter = new_meter(rig, timezone="Europe/Berlin")
    (folder / "aes").write_text(KEYS.aes_key.hex())
    (folder / "auth").write_text(KEYS.auth_key.hex())
    files = ["--file", folder / "aes", "--auth-file", folder / "auth"]
    run("meter", "key", rig.root, meter["id"], *files)
    return meter


def test_dlms_with_a_broken_frame(shared, tmp_path):
    meter = meter_with_keys(shared, tmp_path)
    first, middle, last = (
        dlms.encode_dlms(reading, BERLIN, keys=KEYS, link=dlms.mbus(100)) for reading in READINGS
    )
    send(shared, meter, in_pieces(first + middle[:-3] + b"???" + last, 37), "dlms")
    assert values(stored(shared, meter)) == ENERGIES[::2]
    assert {each["cause"] for each in quarantine(shared, meter)} == {"truncated", "checksum"}


def test_encrypted_p1(shared, tmp_path):
    meter = meter_with_keys(shared, tmp_path)
    data = b"".join(
        dlms.encrypt_p1(encode_p1(reading, BERLIN), KEYS, counter=counter)
        for counter, reading in enumerate(READINGS)
    )
    send(shared, meter, in_pieces(data, 37), "p1")
    assert values(stored(shared, meter)) == ENERGIES
    assert quarantine(shared, meter) == []
