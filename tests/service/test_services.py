"""What both services do alike: metrics, logs, ops endpoints, and refusing to start."""

import os
import re
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from tests.gateway.helpers import (
    delivered,
    events,
    first_meter,
    metrics,
    pages,
    reading,
    readings,
    send,
)
from tests.mqtt.client import Client
from tests.rig import eventually, get
from tests.support import ROOT, vsmgw

SERVICES = ("gateway", "concentrator")
both = pytest.mark.parametrize("service", SERVICES)


def refusal(rig, service, *flags):
    (line,) = vsmgw(service, rig.root, *flags, code=2, timeout=60).stderr.splitlines()
    return line


def test_metrics_follow_the_readings(make_rig):
    rig = make_rig().start("gateway")
    began = time.time()
    with Client(rig.info, first_meter(rig)) as client:
        client.deliver([*readings(3), reading(0), reading(1, 99), b"bad"])
        waiting = metrics(rig)
    assert (waiting["backlog_readings"], waiting["connections"], waiting["ready"]) == (5, 1, 1)
    assert began - 1 < waiting["backlog_oldest_timestamp_seconds"] < time.time()
    delivered(rig.start("concentrator"))
    gateway, concentrator = (metrics(rig, service) for service in SERVICES)
    expected = {
        "readings_accepted_total": 5,
        ("readings_refused_total", "bad_json"): 1,
        ("readings_refused_total", "checksum"): 0,
        "readings_forwarded_total": 5,
        "readings_duplicated_total": 1,
        "ack_seconds_count": 5,
        "end_to_end_seconds_count": 5,
        "backlog_readings": 0,
        "backlog_oldest_timestamp_seconds": 0,
        "connections": 0,
    }
    assert {key: gateway.get(key) for key in expected} == expected
    expected = {
        "readings_accepted_total": 3,
        "readings_duplicated_total": 1,
        "readings_conflicting_total": 1,
        "end_to_end_seconds_count": 5,
    }
    assert {key: concentrator.get(key) for key in expected} == expected
    # The call for commands opens a second one if it meets a request with batches.
    assert concentrator["connections"] in (1, 2)
    for found in (gateway, concentrator):
        assert found["commit_seconds_count"] >= 1
        assert round((found["certificate_expiry_timestamp_seconds"] - began) / 86400) == 730


@both
def test_the_reference_names_every_metric(shared, service):
    page = get(shared.info[f"{service}_ops_url"] + "/metrics")
    names = re.findall(rf"^# TYPE vsmgw_{service}_(\w+)", page, re.M)
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert names and [name for name in names if f"`{name}`" not in reference] == []


@both
@pytest.mark.parametrize(
    ("line", "answer"),
    [
        (b"GET /healthz HTTP/1.1", b"HTTP/1.1 200"),
        (b"HEAD /readyz?x HTTP/1.0", b"HTTP/1.1 200"),
        (b"GET /other HTTP/1.1", b"HTTP/1.1 404"),
        (b"POST /metrics HTTP/1.1", b"HTTP/1.1 405"),
        (b"nonsense", b""),
    ],
)
def test_ops_endpoints(shared, service, line, answer):
    url = urlsplit(shared.info[f"{service}_ops_url"])
    with socket.create_connection((url.hostname, url.port), timeout=30) as connection:
        connection.sendall(line + b"\r\n\r\n")
        assert connection.recv(12) == answer


@both
def test_a_second_process_on_the_same_data_is_one_line(shared, service):
    assert "is in use by another vsmgw process" in refusal(shared, service)
    assert shared.status(service)["unready"] is None


@pytest.mark.parametrize(("service", "offset"), [("gateway", 0), ("concentrator", 3)])
def test_a_port_in_use_is_one_line(make_rig, service, offset):
    rig = make_rig()
    port = rig.info["lmn"]["port"] + offset
    with socket.create_server(("127.0.0.1", port)):
        assert re.search(f"{port} .*the port is in use", refusal(rig, service))


def test_newer_or_damaged_data_is_refused_and_left_alone(running):
    send(running, first_meter(running), readings(3))
    assert [running.stop(service) for service in SERVICES] == [0, 0]
    for service in SERVICES:
        lines = events(running, service)
        assert all({"time", "level", "service", "event"} <= set(line) for line in lines)
        assert (lines[0]["event"], lines[-1]["event"]) == ("ready", "stopped")
    journal = running.site.data("h1") / "journal.db"
    for path in (journal, running.site.data("concentrator") / "readings.db"):
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA user_version=99")
    for command in (*SERVICES, "export", "quarantine"):
        assert "format version 99" in refusal(running, command)
    for content in (b"not a database" * 100, b""):
        journal.write_bytes(content)
        assert "journal.db is damaged" in refusal(running, "gateway")
        assert journal.read_bytes() == content
    assert "there is no host 'h7'" in refusal(running, "gateway", "--host", "h7")


def test_a_host_needs_neither_its_wan_nor_its_han_side_to_start():
    script = "import sys, vsmgw.gateway.host; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "vsmgw.gateway.lmn.listener" in loaded
    assert not loaded & {"aiohttp", "cryptography", "vsmgw.gateway.wan", "vsmgw.gateway.han"}


def test_a_serving_process_stays_light(make_rig):
    rig = make_rig().start(*SERVICES, env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    send(rig, first_meter(rig), [b"noise"], "sml")
    send(rig, first_meter(rig), [reading(1)])
    assert pages(rig, "han_url", rig.info["gateways"][0]["consumer"])[0]
    eventually(lambda: metrics(rig, "concentrator")["readings_accepted_total"])
    metrics(rig)
    for service in SERVICES:
        loaded = set(re.findall(r"^import time:.*\| +(\w+)", rig.log(service), re.M))
        assert {"aiohttp", "prometheus_client"} <= loaded
        assert not loaded & {"numpy", "scipy", "matplotlib", "rich", "docker"}
