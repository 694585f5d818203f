"""An erasure on a site whose services run, and whose other meter keeps sending."""

import pytest

from tests.erasure.households import METER, OTHER, OWN, PLANTED, Households
from tests.gateway.helpers import START_US, figures, first_meter, metrics, moment, reading, send
from tests.gateway.test_failover import Sender
from tests.rig import eventually
from vsmgw.site import CONCENTRATOR

pytestmark = pytest.mark.slow


def test_nothing_else_is_lost_and_nothing_erased_returns(make_rig, store_settings):
    rig = make_rig(**store_settings).start("concentrator", "gateway")
    homes = Households(rig.site)
    meter = first_meter(rig)
    old = [reading(second, PLANTED * 1000 + second) for second in range(300)]
    new = [reading(second, 5000 + second) for second in range(300, 310)]
    send(rig, meter, [*old, f"{PLANTED} is no JSON".encode()])
    eventually(lambda: len(homes.times(OWN)) == 300)
    with Sender(first_meter(rig, 1), [rig]).running() as sender:
        sender.progresses()
        homes.erase(moment(300))
        sender.progresses()
    assert homes.times(OWN) == homes.journal_times(OWN) == []

    send(rig, meter, old + new + old)
    assert metrics(rig)["readings_erased_total"] == 600
    # The host sends its whole journal again, as to a concentrator that was restored.
    homes.sql("DELETE FROM positions")
    eventually(lambda: len(homes.times(OWN)) == 10 and figures(rig)["backlog"] == 0)
    assert homes.times(OWN) == [START_US + second * 10**6 for second in range(300, 310)]
    others = [(time_us - START_US) // 10**6 for time_us in homes.times(OTHER)]
    assert others == list(range(len(others))) and len(others) >= sender.acknowledged
    assert rig.status()["alarms"] == rig.status(CONCENTRATOR)["alarms"] == []
    assert homes.is_sound()

    # The rest, with the quarantine, and with the state that the host has in memory.
    homes.erase("now")
    assert homes.files_with_planted_values() == []
    rig.stop("gateway")
    assert homes.with_journal(lambda journal: journal.meter_states())[METER].last_body == b""
    assert homes.is_sound()
