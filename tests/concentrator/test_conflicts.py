"""Conflicts show in the status, until they have stopped."""

import json

from tests.gateway.helpers import first_meter, reading, run, send, stored
from tests.memory import FakeClock
from vsmgw.concentrator.conflicts import ALARM_LASTS_S, RecentConflicts


def test_a_late_correction_shows_in_the_status(running):
    meter = first_meter(running)
    send(running, meter, [reading(1, 10), reading(2, 20), reading(1, 11)])
    assert len(stored(running, meter)) == 2
    services = json.loads(run("status", running.root, "--json"))["services"]
    (concentrator,) = [each for each in services if each["name"] == "concentrator"]
    assert concentrator["figures"]["conflicts"] == 1
    assert any(alarm.startswith("1 reading(s) were kept aside") for alarm in concentrator["alarms"])


def test_the_alarm_ends_an_hour_after_the_last_conflict():
    clock = FakeClock()
    conflicts = RecentConflicts(clock)
    assert conflicts.alarms() == []
    for _ in range(2):
        conflicts.add(2)
        clock.stall(ALARM_LASTS_S - 1)
    assert conflicts.alarms()[0].startswith("4 reading(s)")
    clock.stall(2)
    assert conflicts.alarms() == []
    conflicts.add(1)
    assert conflicts.alarms()[0].startswith("1 reading(s)")
