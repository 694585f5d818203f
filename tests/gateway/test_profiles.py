"""Profiles on a running gateway: results, revisions, recipients and pseudonyms."""

import base64
import json
import random
import signal
import socket
import subprocess
from datetime import timedelta
from itertools import accumulate

import pytest
from cryptography import x509

from tests.api import Recipient, ask, configure, received_results, results
from tests.gateway.helpers import ENERGY, figures, new_meter, run, send, stored
from tests.gateway.profile_helpers import (
    TODAY,
    profile,
    quarters,
    reading,
    registers,
    sampling,
    steady,
    tariff,
)
from tests.rig import eventually
from tests.support import VSMGW
from vsmgw.metering.times import format_time, now_us
from vsmgw.pki import signing


def latest(rig, meter, count):
    return eventually(lambda: len(found := results(rig, meter["gateway"])) == count and found)


def test_a_meter_swap(shared):
    meter = new_meter(shared)
    day = TODAY - timedelta(days=3)
    times = quarters(day)
    new = [reading(at, "B", wh=7 + 100 * n) for n, at in enumerate(times[49:])]
    send(shared, meter, [*steady(day)[:49], reading(times[49] - 60 * 10**6, "B", wh=1), *new])
    configure(shared, meter["gateway"], tariff(day))
    (result,) = latest(shared, meter, 1)
    assert registers(result) == {"0": "9500", "1": "6300", "2": "3200", "63": "0"}
    log = run("admin", "log", shared.root, "--gateway", meter["gateway"], "--calibration")
    assert f"{meter['id']} is now B" in log


def test_late_readings_and_a_kill_give_the_punctual_result_as_revisions(running):
    punctual = new_meter(running)
    late = new_meter(running)
    day = TODAY - timedelta(days=4)
    everything = steady(day, 2)
    text = tariff(day, 2) + profile("s", 7, day, 2)
    send(running, punctual, everything)
    # Without 06:00, and without the midnight between the two days.
    send(running, late, [each for n, each in enumerate(everything) if n not in (24, 96)])
    for meter in (punctual, late):
        configure(running, meter["gateway"], text)
    first = [registers(each) for each in latest(running, late, 4) if each["taf"] == 2]
    assert [(each["0"], each["63"]) for each in first] == [("9500", "200"), ("9700", "0")]
    running.stop("concentrator")
    send(running, late, random.Random(1).sample(everything, len(everything)))
    running.stop("gateway", signal.SIGKILL)
    running.start("concentrator", "gateway")

    def content(meter):
        found = sorted(results(running, meter["gateway"]), key=lambda r: (r["taf"], r["from"]))
        return [{**each["meters"][0], "meter": ""} for each in found]

    eventually(lambda: content(late) == content(punctual) and len(content(late)) == 4)
    every = results(running, late["gateway"], "--all-revisions")
    assert sorted(each["revision"] for each in every) == [1, 1, 1, 1, 2, 2, 2]
    assert [each["revision"] for each in results(running, punctual["gateway"])] == [1] * 4
    assert json.loads(run("verify", running.root, "--json"))["results"] == {
        "proven": 11,
        "unproven": 0,
    }


def last_minute():
    return now_us() // 60_000_000 * 60_000_000 - 120_000_000


def test_samples_are_sent_and_revised(shared):
    meter = new_meter(shared)
    start = last_minute()
    send(shared, meter, [reading(start + s * 10**6, w=-10 * s, v=230) for s in (5, 6)])
    configure(shared, meter["gateway"], "".join(sampling(f"p{n}", n, start) for n in (9, 10, 14)))

    def values():
        rows = {r["taf"]: r["meters"][0]["readings"] for r in results(shared, meter["gateway"])}
        return {k: [v["value"] for e in rows[k] for v in e["values"].values()] for k in rows}

    eventually(lambda: values() == {9: ["50"], 10: ["230"], 14: ["-50", "-60"]})
    send(shared, meter, [reading(start + 7 * 10**6, w=1, v=231)])
    eventually(lambda: values() == {9: ["50"], 10: ["230"], 14: ["-50", "-60", "1"]})


def test_a_dead_recipient_delays_no_other_and_gets_its_results_later(shared):
    meter = new_meter(shared)
    day = TODAY - timedelta(days=2)
    dead = Recipient(shared, "dead")
    alive = Recipient(shared, "alive")
    send(shared, meter, steady(day))
    text = "".join(profile(name, 7, day, 1, f'recipient = "{name}"') for name in ("dead", "alive"))
    with socket.create_server(("127.0.0.1", dead.port)), alive.serving() as inbox:
        configure(shared, meter["gateway"], text)
        eventually(lambda: inbox.received)
        assert eventually(lambda: figures(shared)["unsent_results"] == 1)
        assert len(stored(shared, meter)) == 97
    (envelope,) = json.loads(inbox.received[0].body)["results"]
    certificate = x509.load_pem_x509_certificate(envelope["certificate"].encode())
    message = b"vsmgw-result-1\n" + envelope["result"].encode()
    assert signing.verify(
        certificate.public_key(), base64.b64decode(envelope["signature"]), message
    )
    assert "PRIVATE" not in envelope["certificate"]
    eventually(lambda: "cannot deliver to dead" in str(shared.status()["alarms"]))
    with dead.serving() as inbox:
        eventually(lambda: not shared.status()["alarms"])
    assert [each["profile"] for each in received_results(inbox)] == ["dead"]
    deliveries = ask(shared, meter["consumer"], "/api/recipients")["deliveries"]
    counts = {each["recipient"]: each["count"] for each in deliveries}
    assert counts == {"dead": 1, "alive": 1, "concentrator": 97}


def test_a_recipient_cannot_pose_as_another(shared):
    meter = new_meter(shared)
    day = TODAY - timedelta(days=2)
    meant = Recipient(shared, "meant")
    other = Recipient(shared, "impostor")
    other.port = meant.port
    with other.serving() as inbox:
        configure(shared, meter["gateway"], profile("p", 7, day, 1, 'recipient = "meant"'))
        eventually(lambda: "mismatch" in str(shared.status()["alarms"]))
        assert not inbox.received
    with meant.serving():
        eventually(lambda: not shared.status()["alarms"])


def test_a_pseudonym_tells_nothing_and_differs_by_recipient(shared):
    meter = new_meter(shared)
    start = last_minute()
    send(shared, meter, [reading(start + 1_234_567, "SERIAL77", w=350, wh=987654)])
    with Recipient(shared, "one").serving() as one, Recipient(shared, "two").serving() as two:
        more = 'recipient = "{}"\npseudonym = true'.format
        text = "".join(sampling(f"flat-9-{n}", 14, start, more(n)) for n in ("one", "two"))
        configure(shared, meter["gateway"], text)
        eventually(lambda: one.received and two.received)
    (first,) = received_results(one)
    (second,) = received_results(two)
    assert first["meters"][0]["readings"][0]["values"] == {
        "1-0:16.7.0": {"value": "350", "unit": "W"}
    }
    names = [
        {each["id"], each["pseudonym"], each["meters"][0]["meter"]} for each in (first, second)
    ]
    assert not names[0] & names[1]
    headers, body, certificate = one.received[0]
    seen = f"{headers}{body}{certificate['subject']}{certificate['subjectAltName']}"
    secrets = [meter["id"], meter["gateway"], "SERIAL77", "flat-9", "h1", "234567", "987654"]
    assert [each for each in (*secrets, "signature", "CERTIFICATE") if each in seen] == []


def test_withheld_readings_stay_with_the_household(shared):
    meter = new_meter(shared)
    before = reading(now_us(), wh=1)
    configure(shared, meter["gateway"], "forward_all = false")
    send(shared, meter, [before, reading(now_us(), wh=2)])
    configure(shared, meter["gateway"], "")
    send(shared, meter, [reading(now_us(), wh=3)])
    assert [each["values"][ENERGY]["value"] for each in stored(shared, meter)] == ["1", "3"]
    assert len(ask(shared, meter["consumer"], "/api/readings")["readings"]) == 3


def test_the_adviser_finds_base_load_and_peaks(shared, tmp_path):
    meter = new_meter(shared)
    day = TODAY - timedelta(days=2)
    store = tmp_path / "adviser.db"
    Recipient(shared, "adviser")
    used_wh = [50] * len(quarters(day))
    used_wh[41] += 500
    used_wh[71] += 250
    energy = accumulate(used_wh)
    send(shared, meter, [reading(at, wh=wh) for at, wh in zip(quarters(day), energy, strict=True)])
    with subprocess.Popen([*VSMGW, "adviser", "serve", shared.root, "adviser", store]) as process:
        try:
            configure(shared, meter["gateway"], profile("a", 7, day, 1, 'recipient = "adviser"'))
            report = ("adviser", "report", store, "--json")
            (advice,) = eventually(lambda: store.exists() and json.loads(run(*report)))
        finally:
            process.terminate()
    assert (advice["household"], advice["base_load_w"]) == (meter["gateway"], 200)
    assert [peak["power_w"] for peak in advice["peaks"]] == [2200, 1200, 200]
    assert advice["peaks"][0]["time"] == format_time(quarters(day)[40])


@pytest.mark.slow
def test_a_restored_concentrator_gets_its_results_again(running, tmp_path):
    meter = new_meter(running)
    day = TODAY - timedelta(days=3)
    send(running, meter, steady(day))
    configure(running, meter["gateway"], tariff(day))
    latest(running, meter, 1)
    run("backup", running.root, tmp_path / "backup")
    configure(running, meter["gateway"], tariff(day) + profile("s", 7, day, 1, 'period = "hour"'))
    before = latest(running, meter, 1 + len(quarters(day)) // 4)
    run("restore", tmp_path / "backup", running.root)
    eventually(lambda: results(running, meter["gateway"]) == before)
