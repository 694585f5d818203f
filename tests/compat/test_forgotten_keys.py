"""Release 0.1.0 on a site whose meters have keys and settings that it does not know."""

import pytest

from tests.compat.versions import unpack
from tests.gateway.helpers import first_meter, readings, run, send, stored, values
from tests.meter_keys import AES, METER, files_with, invoke, set_key
from tests.rig import eventually

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("compat")]


def test_it_runs_and_a_key_that_it_forgets_is_named(make_rig, store_url, tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    rig = make_rig() if store_url == "sqlite:" else make_rig(store={"url": store_url})
    set_key(rig.site)
    run("meter", "set", rig.root, METER, "--radio-id=12345678", "--clock=arrival")
    rig.start("concentrator")
    rig.processes["gateway"] = release.spawn("gateway", rig.root, log=tmp_path / "old.log")
    eventually(rig.status)
    send(rig, first_meter(rig), readings(3))
    assert values(stored(rig, first_meter(rig))) == [0, 1, 2]

    release.run("gateways", "add", rig.root)
    run("gateways", "add", rig.root)
    assert "m-00001.1.meter-key is not in use" in invoke("check", rig.root).stdout
    set_key(rig.site)
    assert files_with(rig.root, AES) == ["hosts/h1/keys/m-00001.2.meter-key"]
    run("check", rig.root)
