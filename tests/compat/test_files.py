"""Files of a release mean the same today: failure logs, results, plans and scenarios."""

import json
import re

import pytest

from tests.compat.comparing import differences
from tests.compat.sites import json_lines
from tests.compat.versions import RELEASES_FOLDER, TODAY, planted, unpack

pytestmark = pytest.mark.xdist_group("compat")

# One process reads all files, since importing scipy takes longer than most of them do.
# No command reads a scenario without running it.
_READ = """
import json, sys
import msgspec
from click.testing import CliRunner
from loadtests.campaign import scenario
from vsmgw.cli import cli

def read(command):
    if command[0] == "campaign":
        return msgspec.to_builtins(scenario.load(command[1]))
    result = CliRunner().invoke(cli, [*command, "--json"], catch_exceptions=False)
    return json.loads(result.stdout)

answers = {}
for name, command in json.loads(sys.argv[1]).items():
    try:
        answers[name] = read(command)
    except Exception as error:
        answers[name] = f"refused: {error}"
print(json.dumps(answers))
"""
QUICK_PLANS = ("bridge", "hardware-gateway", "measured")
# Sentences for people, which may be reworded.
PROSE = ("notes", "warnings", "why", "reason")
# Results that 0.1.0 got wrong, as the upgrade guide says.
CORRECTED = (
    # The Kolmogorov distance was too small.
    r"\.goodness\.(distance|p_value) is ",
    # The MTTR's upper end was too low for skewed repair times.
    r"\.mttr\.interval\[1\] is ",
    r"\.predictions\.(now|later)\.availability\.interval\[0\] is ",
    # One model said "met" of injected failures.
    r"\.verdict is 'undecided', not 'met'",
)


def plan_commands(release):
    plans = sorted(release.root.glob("vsmgw/examples/plan/*/*.toml"))
    assert plans
    return {path.stem: ["plan", path.parent.name, str(path)] for path in plans}


def quick_commands(release, release_number):
    samples = RELEASES_FOLDER / release_number / "samples"
    results = str(samples / "results.json")
    commands = {
        "failure log": ["fit", str(samples / "failures.jsonl"), "--model", "musa_okumoto"],
        "results": ["bench", "compare", results, results],
    }
    for path in release.root.glob("loadtests/campaign/scenarios/*.toml"):
        commands[f"scenario {path.stem}"] = ["campaign", str(path)]
    plans = plan_commands(release)
    return commands | {name: plans[name] for name in QUICK_PLANS}


def without_prose(value):
    if isinstance(value, dict):
        return {key: without_prose(item) for key, item in value.items() if key not in PROSE}
    if isinstance(value, list):
        return [without_prose(item) for item in value]
    return value


def changed_answers(release, version, commands):
    """The differences for each file that `version` reads in another way than `release`."""
    expected = json.loads(release.python("-c", _READ, json.dumps(commands)))
    assert [answer for answer in expected.values() if isinstance(answer, str)] == []
    found = json.loads(version.python("-c", _READ, json.dumps(commands)))
    changes = {}
    for name in commands:
        problems = differences(without_prose(expected[name]), found[name])
        changes[name] = [each for each in problems if not re.search("|".join(CORRECTED), each)]
    return {name: problems for name, problems in changes.items() if problems}


def test_the_sample_failure_log_has_every_type(release_number):
    log = RELEASES_FOLDER / release_number / "samples" / "failures.jsonl"
    types = {record["type"] for record in json_lines(log.read_text())}
    assert types == {"exposure", "fault", "failure", "action"}


def test_files_mean_the_same(release, release_number):
    assert changed_answers(release, TODAY, quick_commands(release, release_number)) == {}


@pytest.mark.slow
def test_every_example_plan_means_the_same(release):
    assert changed_answers(release, TODAY, plan_commands(release)) == {}


@pytest.mark.slow
def test_planted_changes_of_meaning_are_found(tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    changes = [
        ("vsmgw/failurelog.py", "class Action(_Record,", 'class Action(_Record, tag="step",'),
        ("loadtests/bench/results.py", "    experiment: str", "    benchmark: str"),
        ("loadtests/campaign/scenario.py", "Meta(ge=1, le=4096)] = 100", "Meta(ge=1)] = 10"),
        ("vsmgw/analysis/plan/capacity/schema.py", "outage_radius_km", "radius_km"),
    ]
    broken = planted(release, tmp_path / "planted", changes)
    changed = changed_answers(release, broken, quick_commands(release, "0.1.0"))
    assert {"failure log", "results", "measured"} <= changed.keys()
    assert changed["scenario demo"] == [".load.window is 10, not 100"]
    assert "bridge" not in changed


def test_an_answer_may_gain_keys_and_nothing_else():
    expected = {"values": [1, 0.5], "unit": "Wh"}
    assert differences(expected, {"values": [1, 0.500000001], "unit": "Wh", "new": 1}) == []
    assert differences(expected, {"values": [1, 0.6]}) == [
        ".unit is gone",
        ".values[1] is 0.6, not 0.5",
    ]
    assert differences(expected, {"values": [1], "unit": "Wh"}) == [".values has 1 items, not 2"]
