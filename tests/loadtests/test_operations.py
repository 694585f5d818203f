"""The operations campaign on this release. tests/compat runs it on one that has faults."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from loadtests.faults import operator_shim
from loadtests.faults.instrumentation import find_libfaketime
from tests.fleet.helpers import attempt
from tests.loadtests.test_campaign import arguments, assert_clean, campaign, logged
from tests.support import VSMGW, need
from vsmgw.errors import InputError
from vsmgw.failurelog import Failure, Fault

SHORT = """
[site]
hosts = 1
gateways = 8
[supervision]
slow_s = 30
timeout_s = 30
hang_s = 30
[operations]
days = 4
steps = ["boot_ahead", "renew_services"]
"""


@pytest.mark.slow
def test_no_bill_is_wrong(tmp_path):
    need(find_libfaketime(), "libfaketime is missing")
    results = campaign(tmp_path, SHORT)
    assert_clean(results)
    assert results["bills"]["right"] > 16 and results["bills"]["marked"]
    assert not results["bills"]["wrong"]
    assert not [each for each in logged(tmp_path) if type(each) is Failure and not each.injected]
    effects = {each.kind: each.effect for each in logged(tmp_path) if type(each) is Fault}
    assert (
        "raised an alarm" in effects["boot_ahead"] and "killed after" in effects["renew_services"]
    )


@pytest.mark.parametrize("changes", [1, 2, 3])
def test_a_command_is_killed_just_after_so_many_changes(tmp_path, changes):
    shutil.copy(operator_shim.__file__, tmp_path / "sitecustomize.py")
    variables = {"PYTHONPATH": str(tmp_path), operator_shim.KILL_VARIABLE: str(changes)}
    script = "import os; [os.mkdir(f'made{number}') for number in range(5)]"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | variables)
    assert done.returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob("made*"))) == changes


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (SHORT, ["--duration", "1h"], "not --duration"),
        (SHORT, ["--runtime", "swarm"], "one machine"),
        (SHORT + "[random_faults]", [], "cannot be combined"),
        (SHORT.replace("gateways = 8", "gateways = 7"), [], "8 to 200 gateways"),
        (SHORT.replace("boot_ahead", "renew_services"), [], "twice"),
        ("", ["--image", "vsmgw:old"], "needs containers"),
        ("", ["--program", VSMGW[0], "--runtime", "docker"], "needs processes"),
        ("", ["--program", VSMGW[0], "--image", "vsmgw:old"], "give one"),
    ],
)
def test_what_cannot_be_run_is_refused(tmp_path, text, flags, cause):
    with pytest.raises(InputError, match=cause):
        attempt(*arguments(tmp_path, text), *flags)
    assert not (tmp_path / "out").exists()
