"""An erasure on PostgreSQL, with two replicas of the host and two of the concentrator."""

import signal

import pytest

from tests.erasure.households import METER, OTHER, OWN, PLANTED, Households
from tests.gateway.helpers import START_US, figures, first_meter, metrics, moment, reading, send
from tests.gateway.test_failover import Sender, start_pair
from tests.rig import eventually

pytestmark = pytest.mark.slow

OLD = [reading(second, PLANTED * 1000 + second) for second in range(100)]
NEW = [reading(second, 5000 + second) for second in range(101, 110)]
KEPT = [START_US + second * 10**6 for second in range(101, 110)]


@pytest.fixture
def replicas(make_rig, postgres):
    """The leader and the follower. Each has had half of the old readings."""
    leader, follower = start_pair(make_rig(store={"url": postgres.url}).start("concentrator"))
    follower.start("concentrator")
    send(leader, first_meter(leader), OLD[:50])
    send(follower, first_meter(leader), OLD[50:])
    eventually(lambda: len(Households(leader.site).times(OWN)) == 100)
    return leader, follower


def has_planted_state(homes):
    states = homes.journal_sql("SELECT state FROM meter_states WHERE meter = $1", METER)
    return any(str(PLANTED).encode() in (state or b"") for (state,) in states)


def test_no_replica_brings_it_back_or_loses_a_neighbours_reading(replicas):
    leader, follower = replicas
    homes = Households(leader.site)
    meter = first_meter(leader)
    with Sender(first_meter(leader, 1), [follower]).running() as sender:
        homes.erase(moment(101))
        sender.progresses()
    for rig in replicas:
        send(rig, meter, OLD)
        assert metrics(rig)["readings_erased_total"] == 100
    assert homes.times(OWN) == homes.journal_times(OWN) == []
    # Each saves the states that it has in memory.
    follower.stop("gateway")
    assert not has_planted_state(homes)

    send(leader, meter, NEW)
    eventually(lambda: homes.times(OWN) == KEPT and figures(leader)["backlog"] == 0)
    others = [(time_us - START_US) // 10**6 for time_us in homes.times(OTHER)]
    assert others == list(range(len(others)))
    assert len(others) >= sender.acknowledged
    assert homes.is_sound() and Households(follower.site).is_sound()


def test_what_a_replica_that_was_paused_meanwhile_saves_does_not_stay_unnoticed(replicas):
    leader, follower = replicas
    homes = Households(leader.site)
    follower.processes["gateway"].send_signal(signal.SIGSTOP)
    homes.erase(moment(101))
    assert not has_planted_state(homes)
    # It may save its states before it learns of the erasure.
    follower.processes["gateway"].send_signal(signal.SIGTERM)
    follower.stop("gateway", signal.SIGCONT)
    code, output = homes.attempt("check")
    assert (code == 1) == has_planted_state(homes), output
    homes.erase(moment(101))
    assert not has_planted_state(homes)
    assert homes.is_sound()
