"""Release 0.1.0 on a site that has operators."""

import pytest

from tests.compat.versions import unpack
from tests.console.helpers import add_operator, log_in, page, start_console

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("compat")]


def test_it_changes_the_site_and_the_console_says_that_they_are_gone(make_rig, tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    rig = make_rig()
    login = add_operator(rig, "desk")
    start_console(rig)
    operator = log_in(rig, login)
    release.run("gateways", "add", rig.root)
    assert "This site has no operator" in page(rig, operator, "/meters", status=401).text
    assert "m-00001" in page(rig, log_in(rig, add_operator(rig, "desk")), "/meters").text
