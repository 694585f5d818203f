import os
import signal
import socket
import subprocess

import pytest

from tests.fleet.helpers import PATIENT, attempt, deployed
from tests.gateway.helpers import readings, run
from tests.mqtt.client import puback
from tests.rig import eventually
from tests.support import vsmgw
from vsmgw.fleet.local import control


def test_up_status_logs_and_down_keep_the_data(make_site):
    site = make_site().up()
    site.send(5)
    table = run("status", site.root, "--check")
    assert table.count("ready") == 2 and str(site.site.failure_log) in table
    assert '"ready"' in run("logs", site.root, "h1")
    assert len(run("logs", site.root, "--tail", 1).splitlines()) == 3
    assert "no service 'h9'" in vsmgw("logs", site.root, "h9", code=2).stderr
    assert "vsmgw down" in vsmgw("compose-env", site.root, code=2).stderr
    before = site.pid("h1")
    assert site.up("--no-supervisor").pid("h1") == before
    run("down", site.root)
    found = site.status()
    assert [each["state"] for each in found["services"]] == ["stopped"] * 2
    assert found["supervisor_pid"] is None
    assert attempt("status", site.root, "--check").exit_code == 1
    site.up("--no-supervisor").send(5, 8)
    assert site.holds(8) and not site.failures()


def test_a_port_in_use_is_one_line_and_starts_nothing(make_site):
    site = make_site()
    port = site.site.config.network.base_port
    with socket.create_server(("127.0.0.1", port)):
        (line,) = vsmgw("up", site.root, "--runtime", "process", code=2).stderr.splitlines()
    assert str(port) in line
    assert [each["instance"] for each in site.status()["services"]] == [None, None]


def test_a_crash_is_one_failure_and_a_new_supervisor_disturbs_nothing(make_site):
    site = make_site().up().monitored()
    with site.client() as client:
        os.kill(site.status()["supervisor_pid"], signal.SIGKILL)
        run("supervise", site.root, "--detach")
        client.deliver(readings(5))
    assert "already" in vsmgw("supervise", site.root, code=2).stderr
    assert not site.failures() and not site.actions()
    for count, service_name in enumerate(("h1", "concentrator"), 1):
        site.signal(service_name, signal.SIGKILL)
        site.recovered(count)
    found = site.failures()
    assert [(f.host, f.kind, f.gateways, f.injected) for f in found] == [
        ("h1", "unavailable", 2, False),
        ("concentrator", "unavailable", 2, False),
    ]
    assert all(f.start <= f.detected <= f.acted <= f.recovered for f in found)
    assert site.actions() == ["restart"] * 2
    site.send(5, 8)
    assert site.holds(8)


def test_a_hang_is_one_failure(make_site):
    site = make_site(supervision={**PATIENT, "timeout_s": 2, "hang_s": 1}).up().monitored()
    before = site.pid("h1")
    site.signal("h1", signal.SIGSTOP)
    eventually(lambda: [f for f in site.failures() if f.acted and f.recovered])
    assert [(f.host, f.kind) for f in site.failures() if f.acted] == [("h1", "unavailable")]
    assert site.actions() == ["restart"] and site.pid("h1") != before


@pytest.mark.slow
def test_a_host_that_cannot_start_ends_in_an_alarm_and_is_salvaged(make_site):
    site = make_site().up()
    site.send(5)
    # With the supervisor away, the host stays down while its journal is damaged.
    control.stop_supervisor(site.site)
    site.signal("h1", signal.SIGTERM)
    eventually(lambda: site.service("h1")["state"] == "stopped")
    with site.site.data_file("h1").open("r+b") as file:
        file.write(bytes(100))
    run("supervise", site.root, "--detach")
    (alarm,) = eventually(lambda: site.service("h1")["alarms"], 90)
    assert "damaged" in alarm and "ALARM h1" in run("status", site.root)
    assert site.actions() == ["restart", "restart", "recreate", "recreate", "alarm"]
    assert "h1: salvaged, 5 readings" in run("check", site.root, "--salvage")
    site.up().send(5, 8)
    assert site.holds(8) and len(site.recovered(1)) == len(site.failures()) == 1


def test_a_host_that_is_only_slow_is_not_restarted(make_site):
    site = make_site(supervision={**PATIENT, "slow_s": 1e-6}).up()
    before = site.pid("h1")
    eventually(lambda: len(site.failures()) == 2)
    site.send(2000)
    assert site.holds(2000)
    assert [f.kind for f in site.failures()] == ["slow"] * 2
    assert site.pid("h1") == before and not site.actions()


@pytest.fixture
def on_small_disk(tmp_path):
    with deployed(tmp_path / "site", supervision={**PATIENT, "timeout_s": 1}) as site:
        disk = site.site.data("h1")
        command = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk]
        if os.geteuid() or subprocess.run(command, capture_output=True).returncode:
            pytest.skip("this user cannot mount a tmpfs")
        try:
            yield site
        finally:
            subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_withholds_acks_without_a_restart_and_resumes(on_small_disk):
    site = on_small_disk.up()
    before = site.pid("h1")
    filler = site.site.data("h1") / "filler"
    site.send(5)
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(4 << 20))
    with site.client() as client:
        client.send(client.packets(readings(5, 10)))
        eventually(lambda: site.service("h1")["state"] == "not ready")
        assert "full" in site.service("h1")["alarms"][0]
        eventually(lambda: [f for f in site.failures() if f.host == "h1"])
        assert client.is_silent(0.5)
        filler.unlink()
        assert [client.read() for _ in range(5)] == [puback(n) for n in range(1, 6)]
    assert site.holds(10) and site.recovered(1)
    assert site.pid("h1") == before and not site.actions()
