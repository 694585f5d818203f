"""Commands, wake-up packets, devices and logs."""

import http.client
import json
import signal
import socket
import sqlite3
from contextlib import closing
from datetime import timedelta

import msgspec
import pytest

from tests.api import ask, call, configure, conforms, party
from tests.gateway.helpers import metrics, new_meter, readings, run, send, values
from tests.gateway.profile_helpers import TODAY, steady
from tests.rig import eventually
from vsmgw.cli._signed_commands import report_results
from vsmgw.clients.admin import AdminClient
from vsmgw.errors import VsmgwError
from vsmgw.metering.times import now_us
from vsmgw.protocol import commands

SERIES = '[[profile]]\nname = "s"\ntaf = 7\n'
MINUTE_US = 60 * 10**6


def seen_by_technician(rig, gateway, more=""):
    return ask(rig, rig.info["technician"], f"/api/gateways/{gateway}{more}")


def listed(rig, gateway):
    return json.loads(run("admin", "commands", rig.root, "--gateway", gateway, "--json"))


def test_a_bad_or_older_configuration_leaves_the_old_one(shared):
    gateway = new_meter(shared)["gateway"]
    assert "revision 1 is in force" in configure(shared, gateway, SERIES)
    with pytest.raises(VsmgwError, match="refused: profile s: this site has no recipient 'x'"):
        configure(shared, gateway, SERIES + 'recipient = "x"')
    with pytest.raises(VsmgwError, match="not newer"):
        configure(shared, gateway, "", "--revision", 1)
    assert seen_by_technician(shared, gateway)["configuration"] == SERIES
    assert [each["state"] for each in listed(shared, gateway)] == ["done", "refused", "refused"]


def test_readings_and_day_starts_on_request(shared):
    meter = new_meter(shared)
    send(shared, meter, readings(1, 4) + steady(TODAY - timedelta(days=3)))
    named = (shared.root, "--gateway", meter["gateway"])
    lines = run("admin", "readings", *named, "--from", "2023-01-01", "--to", "2024-01-01")
    assert values(map(json.loads, lines.splitlines())) == [1, 2, 3]
    days = json.loads(run("admin", "day-starts", *named, "--json"))
    assert days == ask(shared, meter["consumer"], "/api/day-starts")
    statuses = [each["status"] for each in days["meters"][0]["readings"]]
    assert statuses == ["missing"] * 38 + ["ok"] * 2 + ["missing"] * 2
    log = ask(shared, meter["consumer"], "/api/log")["lines"]
    assert [each["detail"] for each in log] == [
        "readings, by admin",
        "day-start readings, by admin",
    ]


def test_the_gateway_does_not_trust_the_service(shared):
    gateway = new_meter(shared)["gateway"]
    admin = AdminClient(shared.site, "admin", "admin")
    signed = admin.signed(gateway, commands.Configure(1, ""), now_us() + MINUTE_US)
    conforms("Command", json.loads(signed.command))
    altered = commands.Signed(
        signed.command.replace('"revision":1', '"revision":2'), signed.signature
    )
    filing = {"commands": [msgspec.to_builtins(altered)]}
    assert call(shared, "wan", shared.info["admin"], "/api/commands", filing).status == 403
    shared.processes["gateway"].send_signal(signal.SIGSTOP)
    admin.ask("/api/commands", {"commands": [signed]})
    with closing(sqlite3.connect(shared.site.data("concentrator") / "readings.db")) as db, db:
        db.execute("UPDATE commands SET text = ? WHERE gateway = ?", (altered.command, gateway))
    shared.processes["gateway"].send_signal(signal.SIGCONT)
    run("admin", "wake", shared.root, "--gateway", gateway)
    eventually(lambda: listed(shared, gateway)[0]["detail"] == "its signature does not hold")


def test_only_a_fresh_signed_packet_wakes_and_none_is_answered(make_rig):
    rig = make_rig(gateway={"admin_poll_s": 3600}).start("concentrator", "gateway")
    admin = AdminClient(rig.site, "admin", "admin")
    stranger = AdminClient(make_rig().site, "admin", "admin")
    stranger.registry.site = admin.registry.site
    good = admin.wake_packet("gw-00001", now_us())
    bad = {
        "forged": stranger.wake_packet("gw-00001", now_us()),
        "stale": admin.wake_packet("gw-00001", now_us() - MINUTE_US),
        "misaddressed": admin.wake_packet("gw-00009", now_us()),
        "malformed": b"\xff" * 2000,
        "replayed": good,
    }
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.connect(rig.site.address(admin.registry, "h1", "wake"))
        udp.send(good)
        eventually(lambda: metrics(rig)["wake_ups_total"])
        rig.stop("gateway", signal.SIGKILL)
        rig.start("gateway")
        configure(rig, "gw-00002", "")
        # A restart's own call, and the one just asked for, are over by now.
        eventually(lambda: metrics(rig)["wake_ups_total"])
        run("admin", "log", rig.root, "--gateway", "gw-00002")
        eventually(lambda: metrics(rig)["wake_ups_total"] == 2)
        for cause, packet in bad.items():
            udp.send(packet)
            eventually(lambda c=cause: metrics(rig)["wake_ups_ignored_total", c] == 1)
        assert metrics(rig)["wake_ups_total"] == 2
        signed = admin.signed("gw-00001", commands.DayStarts(), now_us() + MINUTE_US)
        admin.ask("/api/commands", {"commands": [signed]})
        assert listed(rig, "gw-00001")[0]["state"] == "queued"
        udp.send(admin.wake_packet("gw-00001", now_us()))
        eventually(lambda: listed(rig, "gw-00001")[0]["state"] == "done")
        with pytest.raises(BlockingIOError):
            udp.recv(100, socket.MSG_DONTWAIT)


def test_a_control_survives_restarts_and_is_confirmed_once(running):
    box, other = (party(running, f"box{n}", "device", "--gateway", f"gw-0000{n}") for n in (1, 2))
    party(running, "grid", "controller", "--device", "box1")
    run("control", running.root, "box1", "limit", "--wait", 0)
    eventually(lambda: listed(running, "gw-00001")[0]["state"] == "waiting")
    for service in ("gateway", "concentrator"):
        running.stop(service, signal.SIGKILL)
    running.start("concentrator", "gateway")
    command = ask(running, box, "/api/device")["command"]
    assert (command["setting"], command["limit_w"], command["confirmed"]) == ("limit", 4200, False)
    confirmation = {"id": command["id"], "applied": True}
    assert ask(running, other, "/api/device") == {"command": None}
    assert call(running, "han", other, "/api/device", confirmation).status == 409
    for _ in range(2):
        ask(running, box, "/api/device", confirmation)
    eventually(lambda: listed(running, "gw-00001")[0]["state"] == "done")
    running.stop("gateway", signal.SIGKILL)
    running.start("gateway")
    assert ask(running, box, "/api/device")["command"] == {**command, "confirmed": True}
    events = [each["event"] for each in seen_by_technician(running, "gw-00001", "/log")["lines"]]
    assert [each for each in events if each != "woken"] == ["control offered", "control confirmed"]


def test_controls_need_authority(shared):
    gateway = new_meter(shared)["gateway"]
    party(shared, "heater", "device", "--gateway", gateway)
    party(shared, "pump", "device", "--gateway", gateway)
    party(shared, "utility", "controller", "--device", "heater")
    action = commands.Control("pump", "off", now_us() + MINUTE_US)
    for role, name, wish in (
        ("controller", "utility", action),
        ("admin", "admin", action),
        ("controller", "utility", commands.DayStarts()),
    ):
        with pytest.raises(VsmgwError, match=r"may not control|not an administrator"):
            AdminClient(shared.site, role, name).issue({gateway: wish}, now_us() + MINUTE_US)


def test_a_changed_or_cut_calibration_log_is_noticed(running):
    configure(running, "gw-00001", SERIES)
    fetch = ("admin", "log", running.root, "--gateway", "gw-00001", "--calibration")
    lines = json.loads(run(*fetch, "--json"))
    assert [each["event"] for each in lines] == ["configured", "profile began"]
    run(*fetch, "--has", lines[-1]["hash"])
    for statement, words in (
        ("DELETE FROM lines WHERE number = 2 AND", "cut or rewritten"),
        ("UPDATE lines SET detail = '' WHERE", "broken at line 1"),
    ):
        with closing(sqlite3.connect(running.site.data("h1") / "journal.db")) as db, db:
            db.execute(f"{statement} book = 'calibration'")
        with pytest.raises(VsmgwError, match=words):
            run(*fetch, "--has", lines[-1]["hash"])


def test_a_revoked_controllers_offer_is_withdrawn(shared):
    gateway = new_meter(shared)["gateway"]
    box = party(shared, "boiler", "device", "--gateway", gateway)
    party(shared, "former", "controller", "--device", "boiler")
    run("control", shared.root, "boiler", "off", "--wait", 0)
    eventually(lambda: ask(shared, box, "/api/device")["command"])
    run("party", "revoke", shared.root, "former")
    eventually(lambda: listed(shared, gateway)[0]["state"] == "refused")
    assert ask(shared, box, "/api/device") == {"command": None}


def test_many_gateways_say_once_from_when_a_change_holds(capsys):
    remark = "the change holds for power from 2027-01-14 11:45 CET"
    done = [{"state": "done", "detail": f"revision {n} is in force; {remark}"} for n in range(200)]
    report_results(done, waited=True, as_json=False)
    assert capsys.readouterr().out == f"200 done\n200 gateway(s): {remark}\n"


def test_the_client_sends_at_once_and_looks_for_a_result_soon(shared, monkeypatch):
    admin = AdminClient(shared.site, "admin", "admin")
    request = http.client.HTTPConnection.request
    no_delays = []

    def noting(connection, *arguments):
        no_delays.append(connection.sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY))
        request(connection, *arguments)

    monkeypatch.setattr(http.client.HTTPConnection, "request", noting)
    admin.ask("/api/revisions")
    assert no_delays == [1]

    pauses_s = []
    states = iter(["queued"] * 4 + ["done"])
    command = {"number": 1, "gateway": "gw", "state": "queued"}
    monkeypatch.setattr(admin, "listed", lambda after: [command | {"state": next(states)}])
    monkeypatch.setattr("vsmgw.clients.admin.time.sleep", pauses_s.append)
    admin.await_results([command], 30)
    assert pauses_s == pytest.approx([0.02, 0.04, 0.08, 0.1, 0.1], rel=0.01)
