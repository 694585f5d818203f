"""The routes behind the page's costs and charts, for a flat with every medium, on both stores."""

from datetime import timedelta
from decimal import Decimal

import pytest

from tests.api import ask, call
from tests.gateway import flat
from tests.gateway.browser import new_login
from tests.gateway.flat import HOURS, LAST_MONTH
from tests.gateway.helpers import run
from tests.rig import eventually

pytestmark = pytest.mark.slow
GAS_ON_P1 = "0-1:24.2.1"


def last_months(rig, caller):
    counters = ask(rig, caller, "/api/costs")["counters"]
    return {(each["meter"], each["obis"]): each["months"][-1] for each in counters}


def figures(month):
    return Decimal(month["used"]), month["cost"] and Decimal(month["cost"]), month["quality"]


@pytest.mark.parametrize("on_postgres", [False, True])
def test_each_medium_has_its_use_and_cost_and_each_tenant_their_part(
    request, make_rig, on_postgres
):
    store = {"store": {"url": request.getfixturevalue("postgres").url}} if on_postgres else {}
    rig = make_rig(1, 0, gateway=flat.SETTINGS, **store).start("concentrator", "gateway")
    flat.furnish(rig)
    consumer = rig.info["gateways"][0]["consumer"]
    months = last_months(rig, consumer)
    assert figures(months["power", "1-0:1.8.0"]) == (400 * HOURS, flat.POWER_EUR, "interpolated")
    assert figures(months["gas", "7-0:3.0.0"]) == (HOURS / 4, HOURS * Decimal("0.275"), "measured")
    assert figures(months["water", "8-0:1.0.0"]) == (HOURS * Decimal("0.004"), None, "measured")
    assert figures(months["pump", "1-0:1.8.0"]) == (1000 * HOURS, flat.PUMP_EUR, "measured")
    assert figures(months["pump", GAS_ON_P1]) == (HOURS / 8, None, "measured")

    day = LAST_MONTH + timedelta(days=10)
    chart = ask(
        rig, consumer, f"/api/consumption?meter=pump&obis={GAS_ON_P1}&date={day}&bars=fitted"
    )
    assert [(bar["used"], bar["exact"]) for bar in chart["bars"]] == [("0.125", True)] * 24
    chart = ask(rig, consumer, f"/api/consumption?meter=power&date={day}")
    assert [(bar["used"], bar["exact"]) for bar in chart["bars"]] == [("100.000", False)] * 96

    run("tenant", "change", rig.root, flat.GATEWAY, "--at", day)
    answer = call(rig, "han", None, "/api/login", new_login(rig))
    newcomer = {"cookie": answer.headers["Set-Cookie"].partition(";")[0]}
    month = eventually(lambda: last_months(rig, newcomer))["gas", "7-0:3.0.0"]
    hours = HOURS - 10 * 24
    assert figures(month) == (hours / 4, hours * Decimal("0.275"), "measured")
