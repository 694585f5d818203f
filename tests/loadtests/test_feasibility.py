"""A scenario that cannot run somewhere is refused with a way out."""

import pytest

from loadtests.campaign.scenario import built_in
from loadtests.faults.instrumentation import find_libfaketime, shim_works_here
from tests.gateway.helpers import run
from tests.support import need, vsmgw
from vsmgw.errors import InputError


def test_endurance_on_postgres_says_what_to_change(tmp_path):
    flags = ("--runtime", "process", "--store", "postgres", "--out", tmp_path / "out")
    said = vsmgw("campaign", "endurance", *flags, code=2).stderr
    assert "remove of_each_kind from [at_least]" in said


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Checks a scenario's text in a folder that must stay empty."""
    folder = tmp_path / "empty"
    folder.mkdir()
    monkeypatch.chdir(folder)

    def check(text, *flags):
        (tmp_path / "my.toml").write_text(text)
        return run("campaign", "--check", tmp_path / "my.toml", "--runtime", "process", *flags)

    yield check
    assert not list(folder.iterdir())


@pytest.mark.parametrize("name", sorted(built_in()))
def test_each_built_in_scenario_passes_the_check(name):
    need(find_libfaketime(), "libfaketime is not installed")
    need(shim_works_here(), "this Python hides its SQLite")
    flags = ("swarm", "--nodes", 3) if name in ("failover", "replicas") else ("process",)
    assert "is valid" in run("campaign", "--check", name, "--runtime", *flags)


def test_the_check_says_what_would_run_and_what_would_not(check):
    text = '[random_faults]\nkinds = ["kill", "node_cut"]\n[[fault]]\nkind = "kill"\nat_s = 30'
    said = check(text, "--duration", "20s")
    assert "500 readings/s, as json, for 20 s" in said
    assert "2 at once, of kill\n" in said
    assert "Left out node_cut" in said
    assert "1 timed fault(s) from 30 s on will not come" in said


def test_a_late_fault_may_come_in_a_run_that_can_go_on(check):
    text = 'duration_s = 10\n[at_least]\nreadings = 99999\n[[fault]]\nkind = "kill"\nat_s = 50'
    assert "from 50 s on come only if [at_least]" in check(text)


@pytest.mark.parametrize("name", ["pause_s", "lasts_s"])
def test_a_reversed_range_gets_a_warning(check, name):
    text = f'[random_faults]\nkinds = ["kill"]\n{name} = '
    assert f"{name} has its longer time first, and is taken as [1, 5]" in check(text + "[5, 1]")
    assert "Warning" not in check(text + "[1, 5]")


def test_an_empty_scenario_runs_with_a_warning(tmp_path):
    (tmp_path / "my.toml").write_text("\n")
    done = vsmgw("campaign", "--check", tmp_path / "my.toml", "--runtime", "process")
    assert "is empty, so the scenario has only defaults" in done.stderr
    assert "is valid" in done.stdout


def test_a_title_stays_text_but_cannot_steer_the_terminal(check):
    assert "Title: a\u00a0b\u200dc?d\n" in check(r'title = "a\u00a0b\u200dc\u001bd"')


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("[site]\ngateway = 3", (), "did you mean 'gateways'"),
        ("version =\u00a01", (), r"found '\\xa0'"),
        ("[site]\nreplicas = 2", (), "use --runtime swarm"),
        ('[[fault]]\nkind = "node_cut"', (), "cannot inject node_cut"),
        ('[[fault]]\nkind = "kill"\nat_s = 60', (), "raise duration_s"),
        ("[site]\nfsync = false", ("--store", "postgresql://db/x"), "only with SQLite"),
        ("[site]\nhosts = 1\n[operations]", ("--duration", "1s"), "not --duration"),
        ("[site]\nhosts = 1\n[operations]", ("--nodes", 2), "needs --runtime swarm"),
    ],
)
def test_the_check_refuses_what_cannot_run(check, text, flags, cause):
    with pytest.raises(InputError, match=cause):
        check(text, *flags)
