"""Release 0.1.0 on a journal whose profiles have keys that it does not know."""

from datetime import timedelta

import pytest

from tests.api import configure, results
from tests.compat.versions import unpack
from tests.gateway.helpers import ENERGY, first_meter, run, send
from tests.gateway.profile_helpers import TODAY, profile, quarters, reading, tariff
from tests.rig import eventually
from vsmgw.metering.periods import MINUTE_US

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("compat")]


def test_it_runs_and_puts_no_energy_into_a_wrong_register(make_rig, store_url, tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    rig = make_rig() if store_url == "sqlite:" else make_rig(store={"url": store_url})
    rig.start("concentrator", "gateway")
    gateway = rig.info["gateways"][0]["id"]
    day = TODAY - timedelta(days=2)
    file = tmp_path / "prices.csv"
    file.write_text(f"time,ct/kWh\n{day} 00:00,8\n{day} 01:00,9")
    run("prices", "add", rig.root, "spot", file)
    more = f'holidays = [{day}]\ninterpolate = true\ncurrency = "EUR"\nprice.series = "spot"\n'
    configure(rig, gateway, tariff(day) + more + profile("curve", 7, day))
    times = quarters(day)
    payloads = [
        reading(at, wh=5000 + 10 * index)
        for index, at in enumerate(range(times[0], times[-1] + 1, 5 * MINUTE_US))
    ]
    send(rig, first_meter(rig), payloads[:-1])
    rig.stop("gateway")

    rig.processes["gateway"] = release.spawn("gateway", rig.root, log=tmp_path / "old.log")
    eventually(rig.status)
    send(rig, first_meter(rig), payloads[-1:])

    def by_taf():
        return {each["taf"]: each["meters"][0] for each in results(rig, gateway)}

    used = str(30 * (len(times) - 1))
    eventually(lambda: 2 in by_taf() and by_taf()[2]["counters"][ENERGY]["registers"]["0"] == used)
    assert by_taf()[2]["counters"][ENERGY]["registers"] == {"0": used, "63": used}
    eventually(lambda: by_taf()[7]["readings"][-1]["status"] == "ok")
    # It takes no lead-in for a counter.
    values = [row["values"][ENERGY]["value"] for row in by_taf()[7]["readings"]]
    assert values == [str(5000 + 30 * index) for index in range(1, len(times))]
