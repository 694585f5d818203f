"""`status` and `up` speak of this folder, and of the settings that it has now."""

import shutil
import socket

import pytest
from msgspec.structs import replace

from loadtests.ports import free_ports
from tests.fleet.helpers import attempt
from tests.gateway.helpers import run
from tests.rig import eventually
from tests.support import vsmgw
from vsmgw.fleet import deploying
from vsmgw.site import Site, digests
from vsmgw.site.config import Config, GatewaySettings, Network
from vsmgw.site.setup import edited

RUNTIMES = [
    "process",
    pytest.param("docker", marks=[pytest.mark.slow, pytest.mark.xdist_group("docker")]),
]


@pytest.fixture(params=RUNTIMES)
def running(request, make_site):
    flags = ["--image", request.getfixturevalue("image")] if request.param == "docker" else []
    return make_site().up(*flags, runtime=request.param)


def edit(site, **settings):
    text, site.site.config = edited(site.site.config_file.read_text(), settings)
    site.site.config_file.write_text(text)


def becomes_well(site):
    """A host that started before its concentrator has an alarm for a moment."""
    return eventually(lambda: attempt("status", site.root, "--check").exit_code == 0)


def alarms(site):
    checked = attempt("status", site.root, "--check")
    found = [line for line in checked.output.splitlines() if line.startswith("ALARM")]
    assert checked.exit_code == 1
    return [line for line in found if "cannot forward" not in line]


def test_a_copy_is_stopped_and_cannot_touch_the_original(running, tmp_path):
    before = running.status()
    copy = shutil.copytree(running.root, tmp_path / "copy")
    assert attempt("status", copy, "--check").exit_code == 1
    for service in deploying.status(Site(copy))["services"]:
        assert (service["state"], service["figures"]) == ("stopped", {})
        assert "a copy of this site" in service["alarms"][0]
    assert "no supervisor" in vsmgw("rejuvenate", copy, code=2).stderr
    assert "a copy of this site" in vsmgw("supervise", copy, code=2, timeout=60).stderr
    run("down", copy)

    after = running.status()
    assert after["supervisor_pid"] == before["supervisor_pid"]
    assert [each["instance"] for each in after["services"]] == [
        each["instance"] for each in before["services"]
    ]
    becomes_well(running)
    assert not running.failures()


@pytest.mark.slow
def test_edited_settings_are_an_alarm_until_up_applies_them(running):
    running.send(5)
    edit(running, gateway={"quota_mb": 77})
    assert [line.split()[1] for line in alarms(running)] == ["concentrator:", "h1:"]
    assert "other settings" in alarms(running)[0]
    running.up(runtime="auto")
    becomes_well(running)

    # On its old ports, no service can say what settings it has.
    edit(running, network={"base_port": free_ports(10)})
    running.up(runtime="auto").send(5, 8)
    becomes_well(running)
    assert running.holds(8) and not running.failures()


@pytest.mark.slow
def test_up_stops_nothing_for_settings_that_cannot_work(running):
    def what_runs():
        status = running.status()
        return status["supervisor_pid"], [each["instance"] for each in status["services"]]

    def refusal(*flags, **settings):
        edit(running, **settings)
        said = vsmgw("up", running.root, *flags, code=2).stderr
        running.site.config_file.write_text(good_text)
        running.site.config = good_config
        assert what_runs() == before
        return said

    good_text = running.site.config_file.read_text()
    good_config = running.site.config
    before = what_runs()
    moved = {"base_port": free_ports(10)}
    with socket.create_server(("127.0.0.1", moved["base_port"])):
        assert "the port is in use" in refusal(network=moved)
        assert "the port is in use" in refusal("--shards", "2", network=moved)
    shift = moved["base_port"] - good_config.network.base_port
    wake = running.site.listeners_of_slot(0)["wake"].port + shift
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", wake))
        assert "(wake of h1)" in refusal(network=moved)
    # An address for documentation, which is only ever bound.
    assert "no such address" in refusal(network={"listen": "192.0.2.1"})
    assert becomes_well(running) and not running.failures()


@pytest.mark.slow
def test_settings_that_only_the_supervisor_reads_restart_no_service(make_site):
    site = make_site().up()
    pid = site.pid("h1")
    edit(site, rejuvenation={"every_s": 86_400}, pki={"validity_days": 30})
    (alarm,) = alarms(site)
    assert "the supervisor's settings" in alarm
    assert site.up().pid("h1") == pid and becomes_well(site)


@pytest.mark.slow
@pytest.mark.xdist_group("docker")
def test_up_gives_containers_new_limits_but_no_head_end_on_loopback(make_site, client, image):
    site = make_site().up("--image", image, runtime="docker")
    edit(site, containers={"memory_mb": 333})
    assert "its container was made with other settings" in alarms(site)[-1]
    site.up(runtime="auto")
    host = client.containers.get(site.service("h1")["instance"])
    assert host.attrs["HostConfig"]["Memory"] == 333 << 20 and becomes_well(site)

    edit(site, headend={"url": "http://127.0.0.1:9/readings"})
    assert "[headend] url is on loopback" in vsmgw("up", site.root, code=2).stderr
    assert any("on loopback" in alarm for alarm in alarms(site))
    assert client.containers.get(host.id).status == "running"


@pytest.mark.slow
@pytest.mark.xdist_group("docker")
def test_compose_follows_the_settings_and_has_no_swap(make_site, client, image):
    site = make_site()
    site.start_with_compose(image)
    becomes_well(site)
    run("configure", site.root, "--passwords")
    assert "vsmgw compose-env" in alarms(site)[0]
    site.start_with_compose(image)
    becomes_well(site)

    host = client.containers.get(site.service("h1")["instance"])
    port = site.site.config.network.base_port + 5
    assert host.ports[f"{port}/tcp"] == [{"HostIp": "127.0.0.1", "HostPort": str(port)}]
    limits = host.attrs["HostConfig"]
    assert limits["MemorySwap"] == limits["Memory"]


def test_a_digest_ignores_what_needs_no_restart():
    plain = digests.of_service(Config())
    named = Config(network=Network(names=("gateway.example.org",)))
    spelled_out = Config(gateway=GatewaySettings(quota_mb=10240.0))
    assert digests.of_service(named) == digests.of_service(spelled_out) == plain
    assert digests.of_service(replace(named, gateway=GatewaySettings(quota_mb=1))) != plain
