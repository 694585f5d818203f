"""`vsmgw up` says when letters and bundles name ports that are no longer theirs."""

import pytest

from loadtests.ports import free_ports
from tests.gateway.helpers import run
from tests.support import vsmgw
from vsmgw.site import Site


@pytest.mark.slow
def test_it_warns_and_another_import_mends_them(tmp_path):
    root = tmp_path / "site"
    flats = tmp_path / "flats.csv"
    flats.write_text("gateway,meter\na,a-power\nb,b-power\n")
    base_port = free_ports(20)
    run("init", root, "--gateways", 0, "--base-port", base_port)
    run("import", root, flats)
    site = Site(root)
    up = ("up", root, "--runtime", "process", "--no-supervisor", "--shards", 2)
    try:
        assert "1 gateway(s) now have other ports" in vsmgw(*up).stderr
        assert "other ports" not in vsmgw(*up).stderr
    finally:
        vsmgw("down", root)
    port = site.address(site.registry(), "h2", "han").port
    assert f":{port}/" not in site.letter("b").read_text()
    run("import", root, flats)
    assert f":{port}/" in site.letter("b").read_text()
