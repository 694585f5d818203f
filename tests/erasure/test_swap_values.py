"""The values that were entered for a meter swap are the household's data too."""

from decimal import Decimal

import pytest

from tests.erasure.households import METER, OTHER_METER, PLANTED, TIME_US, quarter
from vsmgw.maintenance.erasure import review
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.reading import Value
from vsmgw.metering.swaps import Swap
from vsmgw.site.provisioning import provision


def swap(at_us, value):
    values = {"1-0:1.8.0": Value(Decimal(value), "Wh")}
    return Swap(at_us, values, values, "old", "new")


def enter(homes, meter, swaps):
    with provision(homes.site) as provisioner:
        provisioner.registry.meters[meter].swaps = swaps


def test_those_before_the_opening_reading_go_from_the_registry_and_its_copy(homes):
    # The second lies between the opening reading and the time.
    kept = [swap(TIME_US - SECOND_US, 5), swap(quarter(2), 6)]
    enter(homes, METER, [swap(quarter(-2), PLANTED), *kept])
    enter(homes, OTHER_METER, [swap(quarter(-2), 7)])
    output = homes.erase()
    assert "  registry: swaps' values: 1\n" in output
    assert "keeps the values in its lines about meter swaps" in output
    meters = homes.site.registry().meters
    assert meters[METER].swaps == [Swap(quarter(-2), {}, {}, "old", "new"), *kept]
    assert meters[OTHER_METER].swaps == [swap(quarter(-2), 7)]
    for path in (homes.site.registry_file, homes.site.history_file):
        assert f'"{PLANTED}"' not in path.read_text()
        assert '"7"' in path.read_text()
    assert homes.is_sound()


@pytest.mark.parametrize("store_settings", ["sqlite"], indirect=True)
def test_one_that_is_entered_later_opens_the_erasure_again(homes):
    homes.erase()
    enter(homes, METER, [swap(quarter(-2), PLANTED)])
    (alarm,) = review.alarms(homes.site)
    assert "the registry has the values of a meter swap" in alarm
    homes.erase()
    assert review.alarms(homes.site) == []
