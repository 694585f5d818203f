"""Profiles on a running gateway: results, revisions, recipients and pseudonyms."""

import base64
import json
import random
import signal
import socket
import sqlite3
import subprocess
from contextlib import closing
from datetime import date, timedelta
from zoneinfo import ZoneInfo

from cryptography import x509

from tests.api import Recipient, ask, configure, received_results, results
from tests.gateway.helpers import ENERGY, figures, new_meter, run, send, stored
from tests.rig import eventually
from tests.support import VSMGW
from vsmgw.metering import periods
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.times import format_time, now_us
from vsmgw.pki import signing

ZONE = ZoneInfo("Europe/Berlin")
TODAY = periods.local_date(now_us(), ZONE)
NIGHT = 'switch = [{at = "06:00", register = 1}, {at = "22:00", register = 2}]'


def last_sunday(month):
    last = date(TODAY.year - 1, month, 31)
    return last - timedelta(days=(last.weekday() + 1) % 7)


def reading(time_us, serial="A", **values):
    named = {{"wh": ENERGY, "w": "1-0:16.7.0", "v": "1-0:32.7.0"}[k]: v for k, v in values.items()}
    return json.dumps({"time": format_time(time_us), "serial": serial, "values": named}).encode()


def quarters(day, days=1):
    end = periods.midnight(day + timedelta(days=days), ZONE)
    return range(periods.midnight(day, ZONE), end + 1, QUARTER_US)


def steady(day, days=1):
    return [reading(at, wh=5000 + 100 * n) for n, at in enumerate(quarters(day, days))]


def profile(name, taf, day, days=1, more=""):
    until = day + timedelta(days=days)
    return f'[[profile]]\nname = "{name}"\ntaf = {taf}\nsince = {day}\nuntil = {until}\n{more}\n'


def tariff(day, days=1):
    return profile("night", 2, day, days, f'period = "day"\n{NIGHT}')


def registers(result):
    return result["meters"][0]["counters"][ENERGY]["registers"]


def latest(rig, meter, count):
    return eventually(lambda: len(found := results(rig, meter["gateway"])) == count and found)


def test_both_clock_changes(shared):
    cases = [(new_meter(shared), last_sunday(3), 92), (new_meter(shared), last_sunday(10), 100)]
    for meter, day, _ in cases:
        send(shared, meter, steady(day))
        configure(
            shared, meter["gateway"], tariff(day) + profile("s", 7, day) + profile("b", 1, day)
        )
    for meter, _, count in cases:
        found = {each["taf"]: each for each in latest(shared, meter, 3)}
        total, night = str(100 * count), str(100 * count - 6400)
        assert registers(found[2]) == {"0": total, "1": "6400", "2": night, "63": "0"}
        series = found[7]["meters"][0]["readings"]
        assert [each["status"] for each in series] == ["ok"] * count
        assert found[1]["meters"][0]["readings"] == series[-1:]


def test_a_meter_swap(shared):
    meter, day = new_meter(shared), TODAY - timedelta(days=3)
    times = quarters(day)
    new = [reading(at, "B", wh=7 + 100 * n) for n, at in enumerate(times[49:])]
    send(shared, meter, [*steady(day)[:49], reading(times[49] - 60 * 10**6, "B", wh=1), *new])
    configure(shared, meter["gateway"], tariff(day))
    (result,) = latest(shared, meter, 1)
    assert registers(result) == {"0": "9500", "1": "6300", "2": "3200", "63": "0"}
    log = run("admin", "log", shared.root, "--gateway", meter["gateway"], "--calibration")
    assert f"{meter['id']} is now B" in log


def test_late_readings_and_a_kill_give_the_punctual_result_as_revisions(running):
    punctual, late, day = new_meter(running), new_meter(running), TODAY - timedelta(days=4)
    everything, text = steady(day, 2), tariff(day, 2) + profile("s", 7, day, 2)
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


def sampling(name, taf, start_us, more=""):
    life = f"since = {format_time(start_us)}\nuntil = {format_time(start_us + 60 * 10**6)}"
    return f'[[profile]]\nname = "{name}"\ntaf = {taf}\n{life}\n{more}\n'


def test_samples_are_sent_and_revised(shared):
    meter, start = new_meter(shared), last_minute()
    send(shared, meter, [reading(start + s * 10**6, w=-10 * s, v=230) for s in (5, 6)])
    configure(shared, meter["gateway"], "".join(sampling(f"p{n}", n, start) for n in (9, 10, 14)))

    def values():
        rows = {r["taf"]: r["meters"][0]["readings"] for r in results(shared, meter["gateway"])}
        return {k: [v["value"] for e in rows[k] for v in e["values"].values()] for k in rows}

    eventually(lambda: values() == {9: ["50"], 10: ["230"], 14: ["-50", "-60"]})
    send(shared, meter, [reading(start + 7 * 10**6, w=1, v=231)])
    eventually(lambda: values() == {9: ["50"], 10: ["230"], 14: ["-50", "-60", "1"]})


def test_a_dead_recipient_delays_no_other_and_gets_its_results_later(shared):
    meter, day = new_meter(shared), TODAY - timedelta(days=2)
    dead, alive = Recipient(shared, "dead"), Recipient(shared, "alive")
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
    meter, day = new_meter(shared), TODAY - timedelta(days=2)
    meant, other = Recipient(shared, "meant"), Recipient(shared, "impostor")
    other.port = meant.port
    with other.serving() as inbox:
        configure(shared, meter["gateway"], profile("p", 7, day, 1, 'recipient = "meant"'))
        eventually(lambda: "mismatch" in str(shared.status()["alarms"]))
        assert not inbox.received
    with meant.serving():
        eventually(lambda: not shared.status()["alarms"])


def test_a_pseudonym_tells_nothing_and_differs_by_recipient(shared):
    meter, start = new_meter(shared), last_minute()
    send(shared, meter, [reading(start + 1_234_567, "SERIAL77", w=350, wh=987654)])
    with Recipient(shared, "one").serving() as one, Recipient(shared, "two").serving() as two:
        more = 'recipient = "{}"\npseudonym = true'.format
        text = "".join(sampling(f"flat-9-{n}", 14, start, more(n)) for n in ("one", "two"))
        configure(shared, meter["gateway"], text)
        eventually(lambda: one.received and two.received)
    (first,), (second,) = received_results(one), received_results(two)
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
    meter, day, store = new_meter(shared), TODAY - timedelta(days=2), tmp_path / "adviser.db"
    Recipient(shared, "adviser")
    energy = [50 * n + 500 * (n > 40) + 250 * (n > 70) + 1 for n in range(len(quarters(day)))]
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


def test_a_sum_that_lacks_a_register_is_no_total(shared):
    meter, day = new_meter(shared), TODAY - timedelta(days=2)
    last, end = quarters(day)[-2:]
    sent = [(last, "1", 5000), (last + 1, "2", 3000), (end, "1", 5100)]
    payloads = [{"time": format_time(at), "values": {f"1-0:1.8.{n}": wh}} for at, n, wh in sent]
    send(shared, meter, [json.dumps(each).encode() for each in payloads])
    configure(shared, meter["gateway"], profile("b", 1, day) + profile("s", 7, day))
    found = {each["taf"]: each["meters"][0]["readings"] for each in latest(shared, meter, 2)}
    assert found[7][-2]["values"][ENERGY]["value"] == "8000"
    assert [found[taf][-1]["status"] for taf in (1, 7)] == ["missing"] * 2


def test_a_gap_across_a_change_of_tariff_is_unassigned(shared):
    meter, day = new_meter(shared), TODAY - timedelta(days=4)
    midnight = len(quarters(day)) - 1
    send(shared, meter, [each for n, each in enumerate(steady(day, 2)) if n != midnight])
    configure(shared, meter["gateway"], tariff(day))
    configure(shared, meter["gateway"], tariff(day, 2))
    found = sorted(latest(shared, meter, 2), key=lambda each: each["from"])
    assert [registers(each)["63"] for each in found] == ["0", "200"]
    assert sum(int(registers(each)["0"]) for each in found) == 100 * (len(quarters(day, 2)) - 1)


def test_a_gateway_without_its_key_holds_up_no_other(running):
    keyless, other = new_meter(running), new_meter(running)
    running.site.signing_key("h1", keyless["gateway"], 0).unlink()
    day = TODAY - timedelta(days=2)
    configure(running, keyless["gateway"], profile("p", 7, day, 1, 'period = "15m"'))
    eventually(lambda: figures(running)["unsent_results"] > 90)
    configure(running, other["gateway"], profile("p", 7, day))
    assert latest(running, other, 1)
    assert "has no key" in str(running.status()["alarms"])


def test_a_restored_concentrator_gets_its_results_again(running, tmp_path):
    meter, day = new_meter(running), TODAY - timedelta(days=3)
    send(running, meter, steady(day))
    configure(running, meter["gateway"], tariff(day))
    latest(running, meter, 1)
    run("backup", running.root, tmp_path / "backup")
    configure(running, meter["gateway"], tariff(day) + profile("s", 7, day, 1, 'period = "hour"'))
    before = latest(running, meter, 1 + len(quarters(day)) // 4)
    run("restore", tmp_path / "backup", running.root)
    eventually(lambda: results(running, meter["gateway"]) == before)


def test_a_half_deleted_series_revises_nothing(running):
    meter, day = new_meter(running), TODAY - timedelta(days=60)
    everything = steady(day)
    send(running, meter, everything[:10])
    configure(running, meter["gateway"], tariff(day))
    first = latest(running, meter, 1)
    running.stop("gateway")
    with closing(sqlite3.connect(running.site.data("h1") / "journal.db")) as db:
        with db:
            db.execute("UPDATE marks SET received_day = received_day - 60")
        running.start("gateway")
        # Only the midnight outlives its retention.
        eventually(lambda: db.execute("SELECT count(*) FROM marks").fetchone() == (1,))
        send(running, meter, everything[10:])
        eventually(lambda: db.execute("SELECT count(*) FROM touches").fetchone() == (0,))
        assert db.execute("SELECT count(*) FROM results").fetchone() == (1,)
    assert results(running, meter["gateway"]) == first
