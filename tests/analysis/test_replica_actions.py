"""A replica that is rejuvenated leaves its service up, and says nothing of who is watching."""

import json

import pytest

from tests.analysis.fleets import write_log
from tests.analysis.test_logs import at, common, failure, up
from tests.support import vsmgw
from vsmgw.failurelog import Action


def rejuvenation(start):
    return Action(**common("h1", start), kind="rejuvenate_replica", planned=True, end=at(start + 5))


# The second is after the observer's end, in an outage that it left open.
@pytest.mark.parametrize("start", [50, 9000])
def test_it_changes_no_figure_of_fit(tmp_path, start):
    seen = [
        up("h1", 0, 100, observer="a"),
        failure("h1", 100, 110, False, observer="a"),
        up("h1", 110, 300, observer="a"),
        up("h2", 0, 200, observer="a"),
        failure("h2", 200, None, False, observer="a", last_seen=at(300)),
    ]
    log = tmp_path / "failures.jsonl"
    results = []
    for records in (seen, [*seen, rejuvenation(start)]):
        log.unlink(missing_ok=True)
        write_log(log, records)
        results.append(json.loads(vsmgw("fit", log, "--json").stdout))
    without, with_action = results
    assert with_action["observed"] == without["observed"]
    assert with_action["reasons"] == without["reasons"]
