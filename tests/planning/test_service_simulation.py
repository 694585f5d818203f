"""The Markov model against an independent simulation."""

from functools import cache

import numpy as np
import pytest

from tests.planning.service_helpers import FRAIL, STANDBY, chain_of
from tests.planning.service_simulation import simulate
from vsmgw.planning.service.model import rules

HOURS = 9000
LIMIT = 4
TIMER = {"layer": "hypervisor", "interval_h": 4}
WATCH = {"layer": "hypervisor", "threshold": 0.7, "detect_s": 1800}


def case(rejuvenation=None, strategy="cold", **standby):
    plan = dict(FRAIL)
    if rejuvenation:
        plan["rejuvenation"] = rejuvenation | {"strategy": strategy}
    return plan | ({"standby": STANDBY | standby} if standby else {})


CASES = {
    "plain": case(),
    **{f"{how} timer": case(TIMER, how) for how in ("cold", "warm", "migrate")},
    **{f"{how} threshold": case(WATCH, how) for how in ("cold", "warm", "migrate")},
    **{f"{kind} standby": case(kind=kind) for kind in ("cold", "warm", "hot")},
    "two servers more": case(kind="hot", layer="hardware", replicas=2, manual_h=0.5),
    "handover": case(TIMER | {"layer": "vm"}, "warm", kind="warm"),
    "everything": case(TIMER | WATCH, "migrate", kind="cold", manual_h=1),
}


@cache
def simulated(name):
    return simulate(CASES[name], HOURS)


def distance(folder, name):
    """In standard errors, of the figure that is furthest off."""
    found = chain_of(folder, CASES[name]).solve()
    means, errors = simulated(name)
    assert (errors < 0.03 * means).all()
    figures = found.availability, found.performability, found.outages_per_h
    return np.abs((figures - means) / errors).max()


@pytest.mark.parametrize("name", CASES)
def test_the_chain_agrees_with_the_simulation(tmp_path, name):
    assert distance(tmp_path, name) < LIMIT


def test_a_migration_that_cures_ageing_is_caught(tmp_path, monkeypatch):
    fresh = rules._fresh
    monkeypatch.setattr(rules, "_fresh", lambda ages, start, stop=None: fresh(ages, start))
    assert distance(tmp_path, "migrate timer") > LIMIT


def test_a_hot_spare_that_never_fails_is_caught(tmp_path, monkeypatch):
    rate = rules.rate

    def without_spare_failures(model, event):
        return 0 if event.kind == "spare fails" else rate(model, event)

    monkeypatch.setattr(rules, "rate", without_spare_failures)
    assert distance(tmp_path, "hot standby") > LIMIT
