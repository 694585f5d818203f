"""What a tenant's readings leave out: a neighbour's, a predecessor's, and all after a login."""

import http.client
import json
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from tests.api import ask
from tests.gateway.helpers import ENERGY, new_meter, run, send
from tests.gateway.profile_helpers import reading
from tests.mqtt.client import tls
from vsmgw.metering.periods import DAY_US, HOUR_US, SECOND_US
from vsmgw.metering.times import format_time, now_us

PEAK = "1-0:1.6.0"


def change_tenant(rig, meter, at_us):
    at = format_time(at_us)
    return json.loads(run("tenant", "change", rig.root, meter["gateway"], "--at", at, "--json"))


def former_login(rig, meter):
    return json.loads(run("tenant", "login", rig.root, meter["gateway"], "--tenant", 1, "--json"))


def test_a_value_from_the_predecessors_time_is_left_out(shared):
    meter = new_meter(shared)
    change_us = now_us() - HOUR_US
    old_peak = {"value": 7777, "unit": "W", "time": format_time(change_us - 1)}
    new_peak = {"value": 8888, "unit": "W", "time": format_time(change_us)}
    sent = [{ENERGY: 1, PEAK: old_peak}, {PEAK: old_peak}, {ENERGY: 2, PEAK: new_peak}]
    payloads = [
        json.dumps({"time": format_time(change_us + n * SECOND_US), "values": values}).encode()
        for n, values in enumerate(sent)
    ]
    send(shared, meter, payloads)
    assert ask(shared, meter["consumer"], "/api/readings.csv").count(",7777,") == 2
    new = change_tenant(shared, meter, change_us)
    readings = ask(shared, new, "/api/readings")["readings"]
    assert [set(each["values"]) for each in readings] == [{ENERGY}, {ENERGY, PEAK}]
    download = ask(shared, new, "/api/readings.csv")
    assert ",8888," in download
    assert ",7777," not in download


def test_a_flagged_reading_is_shown_only_once_its_serial_is_the_expected_one(shared):
    meter = new_meter(shared)

    def serials_shown(expected):
        run("meter", "set", shared.root, meter["id"], "--serial", expected)
        readings = ask(shared, meter["consumer"], "/api/readings")["readings"]
        return [each["serial"] for each in readings]

    assert serials_shown("own") == []
    start_us = now_us() - HOUR_US
    send(shared, meter, [reading(start_us, "own", wh=1), reading(start_us + 1, "other", wh=2)])
    assert serials_shown("own") == ["own"]
    assert serials_shown("") == ["own"]
    assert serials_shown("other") == ["other"]


def test_labels_end_as_soon_as_a_change_is_entered(shared):
    meter = new_meter(shared)
    new = change_tenant(shared, meter, now_us() + DAY_US)
    run("meter", "set", shared.root, meter["id"], "--label", "Next tenant")
    assert ask(shared, new, "/api/household")["meters"][0]["label"] == "Next tenant"
    assert ask(shared, former_login(shared, meter), "/api/household")["meters"][0]["label"] is None


@pytest.mark.slow
def test_a_download_is_cut_off_when_its_login_ends(running):
    """It is far larger than the sockets' buffers, so the host waits for the reader."""
    meter = new_meter(running)
    start_us = now_us() - DAY_US
    values = {f"1-{channel}:32.7.0": 230 for channel in range(30)}
    times_us = range(start_us, start_us + 10_000 * SECOND_US, SECOND_US)
    payloads = [json.dumps({"time": format_time(at), "values": values}).encode() for at in times_us]
    send(running, meter, payloads)
    context = tls(running.info["ca"], meter["consumer"])
    address = urlsplit(running.info["han_url"]).netloc
    with closing(http.client.HTTPSConnection(address, context=context, timeout=30)) as connection:
        connection.request("GET", "/api/readings.csv")
        response = connection.getresponse()
        assert format_time(start_us).encode() in response.read(1000)
        change_tenant(running, meter, now_us())
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            response.read()
    whole = ask(running, former_login(running, meter), "/api/readings.csv")
    assert whole.count(",230,") == len(payloads) * len(values)
