"""Campaigns against release 0.1.0, whose known faults they must find."""

import pytest

from loadtests.faults.instrumentation import find_libfaketime
from tests.compat.versions import unpack
from tests.loadtests.test_campaign import assert_clean, campaign, logged
from tests.loadtests.test_operations import SHORT
from tests.support import need
from vsmgw.failurelog import Failure

pytestmark = pytest.mark.slow

# Acks come so late that more frames wait for one than 0.1.0 remembers. Then all reconnect.
RESENDS = """
duration_s = 5
[site]
hosts = 1
gateways = 2
[load]
rate = 600
window = 1000
formats = ["sml", "p1"]
[supervision]
slow_s = 20
timeout_s = 20
hang_s = 20
[[fault]]
kind = "delay"
amount = 1.5
lasts_s = 20
[[fault]]
kind = "storm"
at_s = 3.5
"""


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return unpack("0.1.0", tmp_path_factory.mktemp("release")).program()


def test_operations_finds_real_failures(tmp_path, program):
    need(find_libfaketime(), "libfaketime is missing")
    results = campaign(tmp_path, SHORT, "--program", program, code=1)
    assert results["vsmgw"] == "0.1.0"
    assert results["future_results"] and results["lost_from_journal"]
    # The bad first reading of 123 Wh makes a bill of megawatt-hours.
    assert any("m-00001 taf2-day" in bill and " bills " in bill for bill in results["wrong_bills"])
    real = [each for each in logged(tmp_path) if type(each) is Failure and not each.injected]
    assert {"wrong", "lost"} <= {each.kind for each in real}
    assert {each.version for each in real} == {"0.1.0"}


def test_resent_untimed_telegrams_are_doubled_only_by_the_old_release(tmp_path, program):
    results = campaign(tmp_path, RESENDS, "--program", program, code=1)
    assert results["vsmgw"] == "0.1.0"
    assert {each.version for each in logged(tmp_path)} == {"0.1.0"}
    assert results["duplicated"] and not results["lost"]
    assert_clean(campaign(tmp_path, RESENDS))
