import asyncio
import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import click
import numpy as np
import pytest

from loadtests import digests, procfs, sites, taf7
from loadtests.bench import results
from loadtests.bench.brokers import Broker
from loadtests.bench.towns.sustained import RateSearch, Step, ack_fault, waits_of
from loadtests.cli.bench import command
from loadtests.load import checker
from loadtests.load.checker import StoreTimes
from loadtests.testbed.postgres import find_binaries
from tests.fleet.helpers import attempt
from tests.support import need_program
from vsmgw import __version__
from vsmgw.errors import InputError
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.site.backend import open_backend
from vsmgw.storage.schema import STEPS_TABLE
from vsmgw.storage.sqlite import journal_tables
from vsmgw.storage.sqlite.database import schema_state
from vsmgw.storage.sqlite.seeding import remove_series
from vsmgw.storage.sqlite.transfer import offline

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's CPU clocks")

STEP_S = 45
DUE_S = np.arange(0, STEP_S, 0.01)


def fault_of(stored_s):
    times = StoreTimes((DUE_S * 1e6).astype(np.int64), (stored_s * 1e6).astype(np.int64))
    return waits_of(times, 0, STEP_S).fault


def in_ticks(times_s, tick_s):
    return (times_s // tick_s + 1) * tick_s


@pytest.mark.parametrize("tick_s", [0.05, 4, 7.5, 10, 13])
def test_a_sawtooth_is_no_overload(tick_s):
    assert fault_of(in_ticks(DUE_S, tick_s) + 1) is None


def test_one_stall_is_no_overload():
    assert fault_of(np.where((DUE_S > 40) & (DUE_S < 43), 43, DUE_S) + 0.01) is None


@pytest.mark.parametrize("tick_s", [0.05, 7.5])
def test_an_overload_that_stays_within_the_limit_is_found(tick_s):
    stored_s = in_ticks(DUE_S, tick_s) * 1.1
    assert (stored_s - DUE_S).max() < 15
    assert "grew" in fault_of(stored_s)


@pytest.mark.parametrize("phase_s", range(7))
def test_the_phase_of_the_ticks_hides_no_overload_in_a_short_step(phase_s):
    due_s = DUE_S[DUE_S < 30]
    stored_s = (in_ticks(due_s + phase_s, 7.5) - phase_s) * 1.1
    assert waits_of(StoreTimes(due_s * 1e6, stored_s * 1e6), 0, 30).fault


def test_acks_that_fall_behind_fail_a_step_whatever_the_store_shows():
    assert ack_fault(93_743, 20_256, 30) == "the acks were 4.6 s behind at the step's end"
    assert ack_fault(5728, 16_740, 30) is None
    assert ack_fault(1, 0.5, 30) is None


def test_one_late_reading_fails_a_step():
    stored_s = DUE_S + 1
    stored_s[0] = 15.5
    assert "15.5 s" in fault_of(stored_s)


def search_with(search, capacity, estimate):
    tried = []

    async def try_rate(rate):
        tried.append(rate)
        return Step(rate <= capacity, estimate)

    return asyncio.run(search.highest(try_rate)), tried


@pytest.mark.parametrize(("estimate", "most_steps"), [(2200, 2), (1800, 4), (9000, 8)])
def test_the_search_finds_the_rung_below_the_capacity(estimate, most_steps):
    search = RateSearch(13_835, 13_835)
    search.start_near(min(estimate, 2200))
    rate, tried = search_with(search, 2200, estimate)
    assert rate <= 2200 < 1.1 * rate
    assert len(tried) <= most_steps
    assert search_with(search, 2200, estimate) == (rate, [rate, pytest.approx(1.1 * rate)])


def test_the_search_ends_at_its_top_and_at_its_bottom():
    assert search_with(RateSearch(100, 100), 500, 500) == (100, [100])
    rate, _ = search_with(RateSearch(100, 100), 0, 0)
    assert rate == 0


def test_cpu_is_counted_for_a_process_and_its_children_only():
    burn = "import sys, time\nwhile time.process_time() < 0.1: pass\nprint(flush=True)\ninput()"
    with subprocess.Popen(
        ["sh", "-c", '"$0" -c "$1"; true', sys.executable, burn],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as shell:
        shell.stdout.readline()
        before_s = procfs.family_cpu_s(shell.pid)
        until_s = time.process_time() + 0.1
        while time.process_time() < until_s:
            pass
        after_s = procfs.family_cpu_s(shell.pid)
        shell.stdin.write(b"\n")
    assert before_s >= 0.1
    assert after_s - before_s < 0.05


def test_a_copy_has_its_own_ports_and_full_states(tmp_path):
    original = sites.make_site(tmp_path / "one", Deployment("process"), 2)
    settings = original.config_file.read_text()
    copy = sites.copy_site(original, tmp_path / "other")
    digests.fill_digests(open_fleet(copy))
    assert original.config_file.read_text() == settings
    assert not original.data_file("h1").exists()
    assert copy.config.network.base_port != original.config.network.base_port
    with offline(copy.data("h1")) as journal:
        states = journal.database.write_now(journal_tables.states)
    assert {meter: len(state.digests) for meter, state in states.items()} == dict.fromkeys(
        original.registry().meters, 256 * 8
    )


def test_seeding_leaves_the_schema_of_an_older_release_alone(tmp_path):
    site = sites.make_site(tmp_path / "site", Deployment("process"), 2)
    digests.fill_digests(open_fleet(site))
    journal_file = site.data_file("h1")
    with closing(sqlite3.connect(journal_file)) as db:
        db.execute(f"DROP TABLE {STEPS_TABLE}")
    taf7.fill_series(open_fleet(site), history_days=2)
    assert not schema_state(journal_file).steps
    assert open_backend(site).remove_series("h1", 0) == 2 * 2 * 96


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["cost", "--case", "2000"], "is not like 2000/1s"),
        (["cost", "--case", "0/1s"], "is not like 2000/1s"),
        (["cost", "--case", "5/soon"], "is not a duration"),
        (["cost", "--case", "5/1ms"], "shortest interval"),
        (["cost", "--baseline", "no-such-vsmgw"], "is not a program"),
        (["town", "--baseline", "true"], "is not vsmgw"),
        (["town", "--households", "2", "--max-rate", "201"], "--max-rate"),
        (["peers", "--baseline", "true", "--runtime", "docker"], "needs --runtime process"),
    ],
)
def test_bad_input_is_named(tmp_path, arguments, complaint):
    with pytest.raises((InputError, click.BadParameter), match=complaint):
        command.main([*arguments, "--out", str(tmp_path)], standalone_mode=False)


@pytest.fixture
def baseline(tmp_path):
    """This release under another name. It notes each command that it runs."""
    program = tmp_path / "other-vsmgw"
    program.write_text(f'#!/bin/sh\necho "$1" >> "$0.log"\nexec "{sys.executable}" -m vsmgw "$@"\n')
    program.chmod(0o755)
    return program


def bench(tmp_path, *arguments, code=0):
    children = procfs.family(os.getpid())
    done = attempt("bench", *arguments, "--rounds", 1, "--out", tmp_path / "out")
    assert done.exit_code == code, done.output
    assert set(procfs.family(os.getpid())) <= set(children)
    return results.read(tmp_path / "out")


def median(found, case, metric):
    return found.find(case, metric).median


@pytest.mark.slow
def test_cost_adds_up_and_finds_a_planted_loss_in_each_subject(tmp_path, baseline, monkeypatch):
    need_program("mosquitto")
    check = checker.check
    progress = Broker.progress

    def without_the_first(series, entries, **options):
        return check(series, list(entries)[1:], **options)

    monkeypatch.setattr(checker, "check", without_the_first)
    monkeypatch.setattr(Broker, "progress", lambda broker: min(progress(broker), 12))
    monkeypatch.setattr("loadtests.bench.towns.subjects._PATIENCE_S", 1)
    arguments = ("--case", "10/0.5s", "--duration", "0.5s", "--baseline", baseline)
    found = bench(tmp_path, "cost", *arguments, code=1)

    # A warm-up and a round of each release. The baseline's readings are not vsmgw's.
    assert found.verdict.acknowledged == 20
    assert found.verdict.lost == 2
    harms = "of its readings, 1 lost, 0 duplicated, 0 altered, 0 unexpected"
    assert set(found.problems) == {
        f"warm-up, baseline {__version__}: {harms}",
        f"10/0.5s, baseline {__version__}: {harms}",
        "10/0.5s, Mosquitto: its subscriber has 12 of 20 readings",
    }
    assert found.settings["baseline"] == __version__
    assert found.settings["taf7"]
    assert {"gateway", "concentrator"} <= set(baseline.with_suffix(".log").read_text().split())
    assert found.find(f"10/0.5s, baseline {__version__}", "total_cpu").reference
    ours = [median(found, "10/0.5s, vsmgw", f"{each}_cpu") for each in ("gateway", "concentrator")]
    peer = [median(found, "10/0.5s, Mosquitto", f"{each}_cpu") for each in ("broker", "subscriber")]
    assert min(*ours, *peer) > 0
    ratio = median(found, "10/0.5s CPU: vsmgw / Mosquitto", "ratio")
    assert ratio == pytest.approx(sum(ours) / sum(peer))


@pytest.mark.slow
def test_cost_counts_the_database(tmp_path):
    if find_binaries() is None:
        pytest.skip("needs PostgreSQL")
    arguments = ("--case", "10/0.5s", "--duration", "0.5s", "--no-taf7")
    found = bench(tmp_path, "cost", "--postgres", *arguments)
    names = ("gateway_cpu", "concentrator_cpu", "database_cpu")
    parts = [median(found, "10/0.5s, vsmgw", name) for name in names]
    assert min(parts) > 0
    assert median(found, "10/0.5s, vsmgw", "total_cpu") == pytest.approx(sum(parts))
    assert found.verdict.delivered == 20


@pytest.mark.slow
def test_town_and_a_planted_lack_of_a_quarter_hour_value(tmp_path, monkeypatch):
    def one_fewer(*arguments):
        return min(remove_series(*arguments), 10) - 1

    monkeypatch.setattr("vsmgw.storage.sqlite.seeding.remove_series", one_fewer)
    monkeypatch.setattr("loadtests.bench.towns.town._LATENCY_MS", 200)
    found = bench(tmp_path, "town", "--households", 10, "--duration", "0.5s", code=1)
    assert found.problems == ["together, vsmgw: only 9 of 10 became quarter-hour values"]
    assert median(found, "once a minute, vsmgw", "memory") > 0
    is_at_top = median(found, "highest rate, vsmgw with latency_ms 200", "sustained") == 10
    assert ("it kept up with 10 readings a second" in str(found.warnings)) == is_at_top
    assert median(found, "together, vsmgw", "all_stored") > 0
    assert 0 < median(found, "highest rate, vsmgw with latency_ms 200", "sustained") <= 10
    assert [each.verdict for each in found.findings] == ["undecided"]


@pytest.mark.slow
def test_peers_compares_one_waiting_meter_with_a_baseline(tmp_path, baseline, monkeypatch):
    need_program("mosquitto")
    monkeypatch.setattr("loadtests.bench.lab._SETTLE_S", 0)
    arguments = ("--shape", "1x1", "--format", "sml", "--duration", "0.2s")
    found = bench(tmp_path, "peers", *arguments, "--baseline", baseline)
    assert median(found, f"1x1 acks: vsmgw / baseline {__version__}", "ratio") > 0
    assert found.settings["messages_per_s"] == 2000
    assert not any(each.metric in ("stored", "lost") for each in found.figures)
