"""The password of a client key may be in the store's URL, and no command prints it."""

import pytest

from tests.support import vsmgw


@pytest.mark.slow
def test_no_command_prints_sslpassword(postgres, tmp_path):
    site = tmp_path / "site"
    url = f"{postgres.url}?sslpassword=hush"
    vsmgw("init", site)
    runs = [
        vsmgw("store", "move", site, url),
        vsmgw("store", "move", site, url),
        vsmgw("store", "move", site, url, "--json"),
        vsmgw("store", "move", site, "postgresql://elsewhere.invalid/vsmgw", code=2),
        vsmgw("backup", site, tmp_path / "backup", code=2),
    ]
    printed = [run.stdout + run.stderr for run in runs]
    assert [text for text in printed if "hush" in text] == []
    assert all("sslpassword=***" in text for text in printed)
