import re
from itertools import islice

import pytest

from loadtests.campaign import scenario
from loadtests.faults.kinds import CLUSTER_KINDS, LOCAL_KINDS, FaultSpec
from loadtests.scenario_schema import RandomFaults
from loadtests.testbed import registry
from loadtests.testbed.scheduling import draw
from tests.gateway.helpers import run
from tests.support import ROOT
from vsmgw.errors import InputError


@pytest.mark.parametrize("name", scenario.built_in())
def test_a_shown_scenario_loads_also_as_windows_saves_it(name, tmp_path):
    text = run("campaign", name, "--show").replace("\n", "\r\n")
    (tmp_path / "s.toml").write_bytes(text.encode("utf-8-sig"))
    assert scenario.load(str(tmp_path / "s.toml")) == scenario.load(name)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("duraton_s = 1", "duraton_s"),
        ("version = 2", "version"),
        ("[load\n", "line 1"),
        ("[load]\nrate = 0", "rate"),
        ("duration_s = nan", "duration_s"),
        ("[site]\nhosts = 3\ngateways = 2", "fewer gateways"),
        ('[[fault]]\nkind = "flood"', "flood"),
        ('[[fault]]\nkind = "kill"\ntarget = "h3"', "h3"),
        ('[[fault]]\nkind = "delay"\namount = -1', "amount"),
        ('[[fault]]\nkind = "kill"\nat_s = 5\n[at_least]\nfaults = 3', "does not draw"),
        ("[random_faults]\n[growth]\nlambda0 = 1\ntheta = 1\nup_time_s = 1", "combined"),
        ('[[variant]]\nname = "a"\n[[variant]]\nname = "a"', "same name"),
    ],
)
def test_a_bad_scenario_is_one_line_with_its_cause(tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=cause) as caught:
        scenario.load(str(tmp_path / "s.toml"))
    assert "\n" not in str(caught.value)


def test_the_seed_fixes_the_faults_and_each_kind_strikes_both_targets():
    def drawn(seed):
        return list(islice(draw(RandomFaults(), ["h1"], seed), 2 * len(LOCAL_KINDS)))

    assert drawn(1) == drawn(1) != drawn(2)
    assert len({(spec.kind, spec.service_name) for _, spec in drawn(1)}) == 2 * len(LOCAL_KINDS)


def test_a_seed_draws_the_faults_that_it_drew_in_release_0_1_0():
    drawn = draw(RandomFaults(kinds=("kill", "delay", "clock_jump")), ["h1", "h2"], seed=7)
    assert list(islice(drawn, 3)) == [
        (
            0.36568891691258554,
            FaultSpec("delay", "concentrator", 0.6810907166688569, 0.23755870150734126),
        ),
        (0.21469818083566172, FaultSpec("kill", "h1", 2.7742601578577557, None)),
        (0.09071301334386506, FaultSpec("clock_jump", "h1", 1.5841142091559646, -16372)),
    ]


def test_every_kind_of_fault_has_a_testbed_that_injects_it():
    assert set(registry.testbed_for("process").faults) == set(LOCAL_KINDS)
    assert set(registry.testbed_for("swarm").faults) == {*CLUSTER_KINDS, "kill", "stop"}


def test_no_service_can_reach_a_fault_hook():
    sources = list((ROOT / "vsmgw").rglob("*.py"))
    importing = re.compile(r"""(from |import |import_module\(f?["'])loadtests""")
    assert sources and not [path for path in sources if importing.search(path.read_text())]
