"""A running site of a release is upgraded under load by the documented steps, and rolled back."""

import json
import subprocess
import sys
from contextlib import closing, contextmanager
from ipaddress import ip_network

import docker
import pytest

from loadtests.testbed.postgres import Postgres, find_binaries
from tests.compat.load import Load, assert_stored_once
from tests.compat.sites import ENERGY, Site, json_lines
from tests.compat.starts import refusals
from tests.compat.versions import TODAY, Version, planted, unpack
from tests.support import need

pytestmark = pytest.mark.slow

SERVICES = ("concentrator", "gateway")
# The supervisor goes first, since an installation removes modules that it has yet to import.
PROCESS_STEPS = (["supervise", "--detach"], ["rejuvenate"])


class Installation:
    """The `vsmgw` on a machine. As with pip, a new one changes the files under a supervisor."""

    def __init__(self, link, version):
        self._link = link
        self.run = Version(link).run
        self.install(version)

    def install(self, version):
        self._link.unlink(missing_ok=True)
        self._link.symlink_to(version.root)


@contextmanager
def site_of(release, folder, *up_options, store_url="sqlite:", strategy="cold"):
    """Yields a site that the release has brought up, and the installation that did so."""
    vsmgw = Installation(folder / "installed", release)
    site = Site(release, folder / "site", store_url)
    # A busy machine must not look like a failure.
    site.set("supervision", slow_s=30, timeout_s=30, hang_s=30)
    site.set("rejuvenation", strategy=strategy)
    try:
        vsmgw.run("up", site.root, *up_options)
        yield site, vsmgw
    finally:
        vsmgw.run("down", site.root)


def running_versions(site):
    return {site.sample(service, "vsmgw_build_info").labels["version"] for service in SERVICES}


def exported_values(version, site, meter):
    lines = json_lines(version.run("export", site.root, "--meter", meter["id"]))
    return [int(line["values"][ENERGY]["value"]) for line in lines]


def assert_nothing_suffered(release, site, load, versions):
    """In the eyes of the release, after the way there and back."""
    site.wait_until_forwarded()
    for meter in load.meters:
        assert_stored_once(meter.acknowledged, exported_values(release, site, meter.identity))
    assert release.run("export", site.root, "--conflicts") == ""
    release.run("verify", site.root)
    release.run("check", site.root)
    release.run("status", site.root, "--check")
    records = json_lines((site.root / "failures.jsonl").read_text())
    assert [record for record in records if record["type"] == "failure"] == []
    labels = {record["version"] for record in records if record["type"] == "exposure"}
    assert {label.partition("+")[0] for label in labels} == versions
    read = "import sys, pathlib, vsmgw.failurelog as log; log.read(pathlib.Path(sys.argv[1]))"
    release.python("-c", read, site.root / "failures.jsonl")


def upgrade_and_roll_back_processes(
    release, successor, folder, upgrade_steps=PROCESS_STEPS, strategy="cold"
):
    versions = {release.number(), successor.number()}
    assert len(versions) == 2
    with site_of(release, folder, "--runtime", "process", strategy=strategy) as (site, vsmgw):
        load = Load(site)
        with load.running():
            for version, steps in ((successor, upgrade_steps), (release, PROCESS_STEPS)):
                vsmgw.install(version)
                with load.across_a_restart():
                    for command, *options in steps:
                        vsmgw.run(command, site.root, *options)
                assert running_versions(site) == {version.number()}
        assert_nothing_suffered(release, site, load, versions)


@pytest.mark.xdist_group("compat")
@pytest.mark.parametrize("strategy", ["cold", "warm", "migrate"])
def test_as_processes(release, strategy, tmp_path):
    upgrade_and_roll_back_processes(release, TODAY, tmp_path, strategy=strategy)


@pytest.mark.xdist_group("compat")
def test_as_processes_in_the_order_of_the_first_manual(tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    steps = (["rejuvenate"], ["supervise", "--detach"])
    upgrade_and_roll_back_processes(release, TODAY, tmp_path, upgrade_steps=steps)


@pytest.mark.xdist_group("compat")
def test_rejuvenate_warns_if_the_supervisor_starts_another_release(release, tmp_path):
    with site_of(release, tmp_path, "--runtime", "process") as (site, _):
        command = [sys.executable, "-m", "vsmgw", "rejuvenate", site.root]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert f"h1 runs vsmgw {release.number()}, not {TODAY.number()}" in done.stderr
        TODAY.run("supervise", site.root, "--detach")
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert "Warning" not in done.stderr


@pytest.mark.xdist_group("compat")
def test_a_planted_loss_is_found(tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    changes = [
        ("vsmgw/__init__.py", '"0.1.0"', '"0.1.1"'),
        # It confirms every batch, and stores none.
        ("vsmgw/concentrator/server.py", "request.stretch, accepted)", "request.stretch, [])"),
    ]
    broken = planted(release, tmp_path / "planted", changes)
    with pytest.raises(AssertionError, match="lost: "):
        upgrade_and_roll_back_processes(release, broken, tmp_path)


def test_a_doubled_reading_is_found():
    with pytest.raises(AssertionError, match=r"doubled: \[2\]"):
        assert_stored_once(3, [1, 2, 2, 3])


@pytest.fixture(scope="module")
def engine():
    try:
        client = docker.from_env(timeout=600)
    except docker.errors.DockerException:
        client = None
    need(client, "no Docker engine answers")
    with closing(client):
        yield client


@pytest.fixture(params=["sqlite", "postgres"])
def reachable_store_url(request, engine):
    """PostgreSQL listens on the address that containers have for this machine."""
    if request.param == "sqlite":
        yield "sqlite:"
        return
    need(find_binaries(), "PostgreSQL's server is not installed")
    bridge = engine.networks.get("bridge").attrs["IPAM"]["Config"][0]
    address = bridge.get("Gateway") or str(ip_network(bridge["Subnet"])[1])
    with Postgres(hosts=[address]) as server:
        yield server.url


def service_containers(engine, prefix):
    """By name, how each was started. Both versions find a site's containers by this label."""
    found = {}
    for container in engine.containers.list(all=True, filters={"label": f"vsmgw.site={prefix}"}):
        if not container.name.endswith("-address"):
            found[container.name] = container.attrs["Config"]
    assert found.keys() == {f"{prefix}-h1", f"{prefix}-concentrator"}
    return found


def images(engine, prefix):
    return {config["Image"] for config in service_containers(engine, prefix).values()}


def starts(engine, prefix):
    found = []
    for config in service_containers(engine, prefix).values():
        found.append((config["Cmd"], [variable.partition("=")[0] for variable in config["Env"]]))
    return found


@pytest.mark.xdist_group("docker")
@pytest.mark.timeout(900)
@pytest.mark.parametrize("strategy", ["cold", "warm"])
def test_in_containers(release, release_number, engine, reachable_store_url, strategy, tmp_path):
    # Today's is built last, so that it stays vsmgw:latest.
    old_image = release.run("image", "build").strip()
    new_image = TODAY.run("image", "build").strip()
    versions = {release_number, TODAY.number()}
    assert len(versions) == 2
    up_options = ("--runtime", "docker", "--image", old_image)
    settings = {"store_url": reachable_store_url, "strategy": strategy}
    with site_of(release, tmp_path, *up_options, **settings) as (site, vsmgw):
        prefix = json.loads(vsmgw.run("status", site.root, "--json"))["network_prefix"]
        assert running_versions(site) == {release_number}
        load = Load(site)
        with load.running():
            vsmgw.install(TODAY)
            with load.across_a_restart():
                vsmgw.run("rejuvenate", site.root, "--image", new_image)
                vsmgw.run("supervise", site.root, "--detach")
            assert running_versions(site) == {TODAY.number()}
            assert images(engine, prefix) == {new_image}
            vsmgw.run("status", site.root, "--check")

            with load.across_a_restart():
                vsmgw.run("rejuvenate", site.root, "--image", old_image)
                vsmgw.install(release)
                vsmgw.run("supervise", site.root, "--detach")
            assert running_versions(site) == {release_number}
            assert images(engine, prefix) == {old_image}
        # Today's supervisor made these containers.
        assert refusals(release_number, starts(engine, prefix)) == []
        assert_nothing_suffered(release, site, load, versions)
    of_the_site = {"name": prefix}
    assert engine.containers.list(all=True, filters=of_the_site) == []
    assert engine.networks.list(filters=of_the_site) == []
