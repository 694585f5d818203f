import json
import shutil
import signal
import time
from datetime import UTC, datetime, timedelta

import pytest

from loadtests.ports import free_ports
from tests.fleet.helpers import attempt
from tests.fleet.observer.helpers import TIMING
from tests.gateway.helpers import run
from tests.rig import eventually
from tests.support import vsmgw
from vsmgw import __version__
from vsmgw.failurelog import Exposure, Failure
from vsmgw.service.build import running_build
from vsmgw.site.registry import save_registry


@pytest.fixture
def rig(make_rig):
    return make_rig(supervision=TIMING).start("concentrator", "gateway")


def now():
    return datetime.now(UTC)


def secret_of(rig):
    path = rig.root.with_name("probe.json")
    run("probe-secret", rig.root, "--out", path)
    return path


@pytest.mark.slow
def test_two_observers_restart_nothing_and_fit_counts_an_outage_once(rig, observe):
    observers = [observe(rig.root, out="a.jsonl"), observe(secret_of(rig), out="b.jsonl")]
    for observer in observers:
        observer.sees()
    before_kill = now()
    rig.stop("gateway", signal.SIGKILL)
    time.sleep(3)
    assert rig.status() is None
    before_start = now()
    rig.start("gateway")
    for observer in observers:
        eventually(lambda: any(each.recovered for each in observer.records(Failure)))  # noqa: B023
        observer.stop()
        (failure,) = observer.records(Failure)
        assert before_kill <= failure.start < before_start < failure.recovered
        assert (failure.host, failure.kind, failure.gateways) == ("h1", "unavailable", 2)
        labels = {each.version for each in observer.records((Exposure, Failure))}
        assert labels == {f"{__version__}+{running_build()}"}
    fitted = json.loads(run("fit", *(each.out for each in observers), "--json"))
    assert fitted["observed"]["failures"] == 1
    figures = rig.status()["figures"]
    assert (figures["accepted"], figures["refused"], figures["connections"]) == (0, 0, 0)


@pytest.mark.slow
def test_a_frozen_observer_logs_neither_up_time_nor_an_outage(make_rig, observe):
    rig = make_rig(supervision={**TIMING, "slow_s": 3, "timeout_s": 3})
    observer = observe(rig.start("concentrator", "gateway").root).sees()
    # Frozen while it waits for an answer, whose timeout then passes.
    rig.processes["gateway"].send_signal(signal.SIGSTOP)
    time.sleep(0.5)
    observer.process.send_signal(signal.SIGSTOP)
    rig.processes["gateway"].send_signal(signal.SIGCONT)
    time.sleep(2)
    meanwhile = now()
    time.sleep(2)
    observer.process.send_signal(signal.SIGCONT)
    eventually(lambda: len({e.host for e in observer.records(Exposure) if e.start > meanwhile}) > 1)
    observer.stop()
    assert observer.records(Failure) == []
    assert not [each for each in observer.records(Exposure) if each.start < meanwhile < each.end]


@pytest.mark.slow
def test_a_hanging_service_is_an_outage_that_a_killed_observer_leaves_open(make_rig, observe):
    rig = make_rig(supervision={**TIMING, "slow_s": 2, "timeout_s": 2})
    observer = observe(rig.start("concentrator", "gateway").root).sees("concentrator")
    rig.processes["concentrator"].send_signal(signal.SIGSTOP)
    eventually(lambda: any(each.last_seen > each.detected for each in observer.records(Failure)))
    observer.process.kill()
    (failure,) = observer.records(Failure, "concentrator")
    assert (failure.detail, failure.recovered) == ("no answer in 2 s", None)


@pytest.mark.slow
def test_an_observer_that_is_restarted_in_an_outage_goes_on_with_it(rig, observe):
    first = observe(rig.root).sees()
    rig.stop("gateway")
    eventually(lambda: first.records(Failure))
    first.stop()
    second = observe(rig.root)
    eventually(lambda: "no answer yet" in second.said())
    time.sleep(6)
    rig.start("gateway")
    second.sees().stop()
    before, after = second.records(Failure)
    observed = json.loads(run("fit", second.out, "--unit", "s", "--json"))["observed"]
    seen = (before.last_seen - before.start) + (after.recovered - after.start)
    assert observed["failures"] == 1
    # A gap within the slack for the timing of probes is bridged.
    assert 6 < seen.total_seconds() <= observed["down_time"] + 0.001 < seen.total_seconds() + 2.1


def test_any_address_that_answers_will_do_and_the_folder_is_not_needed(rig, observe, tmp_path):
    secret = secret_of(rig)
    assert secret.stat().st_mode & 0o777 == 0o600
    assert secret.read_text().count("BEGIN PRIVATE KEY") == 1
    shutil.rmtree(rig.root / "clients")
    shutil.rmtree(rig.root / "ca")
    live = f"--at=H1=localhost:{rig.info['lmn']['port']}"
    dead = [f"--at={name}=127.0.0.1:{free_ports(1)}" for name in ("h1", "h1", "h2")]
    observer = observe(secret, *dead, live, "--label", "tuned").sees()
    observer.stop()
    assert observer.records(Failure) == []
    found = {(each.host, each.version) for each in observer.records(Exposure)}
    assert found == {("h1", f"tuned+{running_build()}")}
    assert '"no answer yet", "host": "h2"' in observer.said()


@pytest.mark.slow
def test_a_revoked_probe_sees_nothing_until_it_gets_the_new_secret(rig, observe):
    observer = observe(secret_of(rig)).sees()
    run("renew", rig.root, "_probe", "--revoke-old")
    eventually(lambda: observer.said().count("certificate is refused") == 2)
    refused_at = now()
    secret_of(rig)
    eventually(lambda: any(each.start > refused_at for each in observer.records(Exposure, "h1")))
    observer.stop()
    assert observer.records(Failure) == []
    assert not [each for each in observer.records(Exposure) if each.start < refused_at < each.end]


def test_a_site_without_a_probe_gets_one_and_the_file_has_adjoining_pieces(rig, observe):
    registry = rig.site.registry()
    registry.probe = None
    save_registry(rig.site.registry_file, registry)
    shutil.rmtree(rig.root / "clients" / "probes")
    observer = observe(rig.root).sees()
    time.sleep(0.5)
    observer.stop()
    first, *later = observer.records(Exposure, "h1")
    assert first.end - first.start > timedelta() and later[0].start >= first.end
    assert attempt("check", rig.root).exit_code == 0


def test_bad_input_is_named_and_changes_nothing(make_rig, tmp_path):
    rig = make_rig()
    secret = secret_of(rig)
    original = secret.read_text()
    newer = tmp_path / "newer.json"
    newer.write_text(original.replace('"version":1', '"version":2'))
    damaged = tmp_path / "damaged.json"
    damaged.write_text(original.replace("PRIVATE KEY-----\\n", "PRIVATE KEY-----\\nAAAA"))
    out = ("--out", tmp_path / "log.jsonl")
    cases = {
        "only a site on PostgreSQL": (rig.root,),
        "is not a site": (tmp_path / "absent", *out),
        "neither a site's folder nor": (rig.site.config_file, *out),
        "version 2": (newer, *out),
        "is damaged": (damaged, *out),
        "is not a failure log": (rig.root, "--out", secret),
        "cannot write": (rig.root, "--out", tmp_path / "absent" / "log.jsonl"),
        "must be like h1=": (rig.root, "--at", "h1=localhost:99999", *out),
    }
    for complaint, arguments in cases.items():
        assert complaint in vsmgw("observe", *arguments, code=2).stderr
    assert secret.read_text() == original
    refused = vsmgw("probe-secret", rig.root, "--out", rig.site.config_file, code=2)
    assert "is not a probe secret" in refused.stderr
