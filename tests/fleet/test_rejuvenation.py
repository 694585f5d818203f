import asyncio
import signal
import subprocess
import sys

import msgspec
import pytest

from tests.fleet.helpers import under_load
from tests.gateway.helpers import run
from tests.rig import eventually
from tests.support import vsmgw
from vsmgw import files
from vsmgw.failurelog import Action
from vsmgw.fleet import orchestrators
from vsmgw.fleet.local import control
from vsmgw.fleet.local.rejuvenation import rejuvenate
from vsmgw.site.backend.sqlite_maintenance import SqliteJournalMover
from vsmgw.site.provisioning import Provisioner

# A supervisor that is killed as its migration reaches a step.
DOOMED_SUPERVISOR = """
import os, signal, sys
from vsmgw.cli import cli
from vsmgw.site.backend.sqlite_maintenance import SqliteJournalMover

step, root = sys.argv[1:]
setattr(SqliteJournalMover, step, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
cli(["supervise", root])
"""


def host_folders(site):
    return sorted(folder.name for folder in (site.root / "hosts").iterdir())


def test_each_strategy_under_load_loses_nothing_and_is_no_failure(make_site):
    site = make_site().up()
    strategies = ("cold", "warm", "warm", "migrate")
    pids = {site.pid("h1")}
    (site.site.data("h1") / "set-aside-1").mkdir()
    with under_load(site):
        # The second warm one replaces a host that was itself a standby.
        for strategy in strategies:
            run("rejuvenate", site.root, "h1", "--strategy", strategy)
            pids.add(site.pid("h1"))
        run("rejuvenate", site.root, "--strategy", "migrate")
    assert len(pids) == 5 and not site.failures()
    assert site.actions()[:4] == [f"rejuvenate_{strategy}" for strategy in strategies]
    assert host_folders(site) == ["h1-3"]
    assert len(list(site.site.data("h1-3").glob("set-aside-*"))) == 1
    run("check", site.root)

    site.site.ca_key.unlink()
    refusal = vsmgw("rejuvenate", site.root, "h1", "--strategy", "migrate", code=1).stderr
    assert "ca.key" in refusal and site.service("h1")["state"] == "ready"


@pytest.mark.parametrize(
    ("policy", "reason"),
    [
        ({"every_s": 0.5}, "has run for"),
        ({"memory_mb": 1, "min_age_s": 0.2}, "MB"),
        ({"latency_ms": 1e-6, "min_age_s": 0.2}, "answers in"),
    ],
)
def test_a_timer_or_threshold_sets_it_off(make_site, policy, reason):
    site = make_site(rejuvenation=policy).up()
    first = eventually(lambda: site.records(Action))[0]
    assert (first.kind, first.planned) == ("rejuvenate_cold", True) and reason in first.detail
    assert not site.failures()


def test_a_migration_that_is_cut_off_leaves_the_old_host_with_everything(make_site, monkeypatch):
    site = make_site().up("--no-supervisor")
    fleet = orchestrators.open_local_fleet(site.site)
    fleet.runtime.remove("concentrator")

    def cut(*_):
        raise OSError("cut off")

    for number, step in enumerate([(SqliteJournalMover, "catch_up"), (Provisioner, "save")]):
        site.send(number * 5, number * 5 + 5)
        with monkeypatch.context() as patch, pytest.raises(OSError, match="cut off"):
            patch.setattr(*step, cut)
            asyncio.run(rejuvenate(fleet, "h1", "migrate", lambda: None, fresh=False))
        assert host_folders(site) == ["h1"]
        asyncio.run(fleet.start("h1"))
    # This one comes after the snapshot, so only the catching up carries it over.
    asyncio.run(rejuvenate(fleet, "h1", "migrate", lambda: site.send(10, 15), fresh=False))
    assert site.up("--no-supervisor").holds(15)


@pytest.mark.parametrize(
    ("step", "owner"),
    [
        pytest.param("copy", "h1", id="while the old host serves"),
        pytest.param("catch_up", "h1", id="while no host serves"),
        pytest.param("retire", "h1-2", id="after the hand-over"),
    ],
)
def test_a_supervisor_killed_in_mid_migration_loses_nothing(make_site, step, owner):
    site = make_site().up("--no-supervisor")
    with under_load(site):
        request = control.Request(["h1"], "migrate")
        files.replace(site.site.run / "test.request", msgspec.json.encode(request))
        doomed = subprocess.run(
            [sys.executable, "-c", DOOMED_SUPERVISOR, step, site.root], timeout=120
        )

        # The migration has begun, and has neither ended nor been cleared up.
        assert doomed.returncode == -signal.SIGKILL
        assert host_folders(site) == ["h1", "h1-2"]
        assert site.actions() == []

        run("supervise", site.root, "--detach")
    assert list(site.site.registry().hosts) == [owner]
    eventually(lambda: site.service("h1")["state"] == "ready" and site.service("h1")["instance"])
