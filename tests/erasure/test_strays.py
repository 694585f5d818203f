"""Readings that crossed heads have left under a neighbour's meter."""

import re
import shlex

from tests.erasure.households import METER, OTHER, OTHER_METER, body, quarter
from tests.gateway.helpers import run
from vsmgw.metering.swaps import Swap
from vsmgw.site.provisioning import provision


def from_device(serial, number):
    extras = f'|{{"serial":"{serial}","status":"wrong_serial"}}'
    return OTHER_METER, quarter(number), body(100 + number) + extras.encode()


def test_they_are_named_with_a_command_that_takes_them(empty):
    with provision(empty.site) as provisioner:
        meter = provisioner.meter(METER)
        meter.serial = "222"
        meter.swaps = [Swap(quarter(-5), {}, {}, "1 ESY11 6223 2997", "222")]
    readings = [
        from_device("62232997", -8),
        from_device("62232997", -7),
        from_device("999", -6),
        # By now, that device has been taken out.
        from_device("62232997", -4),
        # This one is not from before the erasure's time.
        from_device("222", 1),
    ]
    empty.deliver([empty.batch(OTHER, readings)])
    (note,) = [line for line in empty.erase().splitlines() if "its device" in line]
    assert note.startswith(
        f"Note: 2 reading(s) of its device 62232997 stay under {OTHER_METER}, "
        "from 2025-12-31T23:00:00+01:00 to 2025-12-31T23:15:00+01:00"
    )
    _, *words = shlex.split(re.search("`(.*)`", note)[1])
    run(*words, "--yes")
    assert empty.times(OTHER) == [quarter(-6), quarter(-4), quarter(1)]
    assert "its device" not in empty.erase()
