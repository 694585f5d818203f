"""Release 0.1.0 on a site that has had a tenant change and a swap."""

import json

import pytest

from tests.api import ask
from tests.compat.versions import unpack
from tests.gateway.helpers import first_meter, moment, readings, request, run, send, values
from tests.rig import eventually
from vsmgw.site.provisioning import newest_registry

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("compat")]


def test_it_refuses_a_former_tenant_and_what_it_forgets_comes_back(make_rig, store_url, tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    rig = make_rig() if store_url == "sqlite:" else make_rig(store={"url": store_url})
    new = json.loads(run("tenant", "change", rig.root, "gw-00001", "--at", moment(2), "--json"))
    old = json.loads(run("tenant", "login", rig.root, "gw-00001", "--tenant", 1, "--json"))
    counters = ("--closing", "1.8.0=5kWh", "--opening", "1.8.0=0")
    run("meter", "replace", rig.root, "m-00002", "--at", moment(0), *counters)
    history = newest_registry(rig.site).history()

    rig.processes["gateway"] = release.spawn("gateway", rig.root, log=tmp_path / "old.log")
    eventually(rig.status)
    send(rig, first_meter(rig), readings(1, 4))
    assert request(rig, "han_url", new, "/api/household")[0] == 200
    assert request(rig, "han_url", old, "/api/household")[0] == 403
    release.run("renew", rig.root, "gw-00001", "--revoke-old")
    assert b"tenant_changes_us" not in rig.site.registry_file.read_bytes()
    rig.stop("gateway")

    rig.start("gateway")
    assert values(ask(rig, new, "/api/readings")["readings"]) == [2, 3]
    assert request(rig, "han_url", old, "/api/household")[0] == 403
    run("gateways", "add", rig.root)
    assert b"tenant_changes_us" in rig.site.registry_file.read_bytes()
    assert newest_registry(rig.site).history() == history
