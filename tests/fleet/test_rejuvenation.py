import asyncio
import signal
import time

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
from vsmgw.site.provisioning import Provisioner
from vsmgw.storage.sqlite import transfer


def test_each_strategy_under_load_loses_nothing_and_is_no_failure(make_site):
    site = make_site().up()
    pids = {site.pid("h1")}
    (site.site.data("h1") / "set-aside-1").mkdir()
    with under_load(site):
        for strategy in ("cold", "warm", "migrate"):
            run("rejuvenate", site.root, "h1", "--strategy", strategy)
            pids.add(site.pid("h1"))
        run("rejuvenate", site.root, "--strategy", "migrate")
    assert len(pids) == 4 and not site.failures()
    assert site.actions()[:3] == ["rejuvenate_cold", "rejuvenate_warm", "rejuvenate_migrate"]
    assert [folder.name for folder in (site.root / "hosts").iterdir()] == ["h1-3"]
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

    for number, step in enumerate([(transfer, "catch_up"), (Provisioner, "save")]):
        site.send(number * 5, number * 5 + 5)
        with monkeypatch.context() as patch, pytest.raises(OSError, match="cut off"):
            patch.setattr(*step, cut)
            asyncio.run(rejuvenate(fleet, "h1", "migrate", lambda: None, fresh=False))
        assert [folder.name for folder in (site.root / "hosts").iterdir()] == ["h1"]
        asyncio.run(fleet.start("h1"))
    # This one comes after the snapshot, so only the catching up carries it over.
    asyncio.run(rejuvenate(fleet, "h1", "migrate", lambda: site.send(10, 15), fresh=False))
    assert site.up("--no-supervisor").holds(15)


def test_a_supervisor_killed_in_mid_migration_loses_nothing(make_site):
    site = make_site().up()
    with under_load(site):
        request = control.Request(["h1"], "migrate")
        supervisor = control.supervisor(site.site)
        files.replace(site.site.run / "test.request", msgspec.json.encode(request))
        deadline = time.monotonic() + 60
        while not site.site.identity("h1-2").exists():
            assert time.monotonic() < deadline
            time.sleep(0.001)
        supervisor.send(signal.SIGKILL)
        run("supervise", site.root, "--detach")
    assert len(site.site.registry().hosts) == 1
