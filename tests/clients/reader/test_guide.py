"""The guide's first steps, from an emulated meter's port to the household's chart."""

import json
import subprocess
import urllib.request

import pytest

from tests.rig import eventually
from tests.support import VSMGW
from vsmgw.pki.tls import client_context

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("meter_format", ["sml", "p1"])
def test_an_emulated_meters_power_reaches_the_chart(running, make_reader, tmp_path, meter_format):
    port = tmp_path / "ttyMETER"
    words = ["emulate", running.root, "--meter", "m-00001", "--format", meter_format, "--pty", port]
    tls = client_context(running.site.ca_cert, *running.site.client("consumer", "gw-00001"))
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
    )
    han_port = running.site.config.network.base_port + 1

    def curve():
        with opener.open(f"https://127.0.0.1:{han_port}/api/power", timeout=10) as response:
            return json.load(response)["curve"]

    with subprocess.Popen([*VSMGW, *words]) as emulator:
        try:
            reader = make_reader(running).start(port, "--every", "2s")
            reader.await_log(f"found {meter_format.upper()} on {port}")
            eventually(curve)
            assert reader.stop() == 0
        finally:
            emulator.terminate()
