"""What a release prints, after a rollback, of results that today's concentrator has packed."""

import json

import pytest

from tests.compat.sites import Site, json_lines
from tests.compat.tariff import DAY, HISTORY, LATE_READING, NEXT_DAY
from tests.compat.versions import TODAY
from tests.rig import eventually

PROFILE = f'[[profile]]\nname = "load"\ntaf = 7\nperiod = "day"\nsince = {DAY}\nuntil = {NEXT_DAY}'


@pytest.mark.slow
def test_every_value_is_printed_and_undoing_restores_every_byte(release, store_url, tmp_path):
    with Site(release, tmp_path / "site", store_url) as site:
        site.start(TODAY, "concentrator", "gateway")
        site.send(site.meters[0], list(HISTORY.values()))
        (tmp_path / "profile.toml").write_text(PROFILE)
        TODAY.run("admin", "configure", site.root, tmp_path / "profile.toml")
        eventually(site.results)
        site.send(site.meters[0], [LATE_READING])
        eventually(lambda: len(site.results()) == 2)
        signed = TODAY.run("results", site.root, "--all-revisions")
        site.stop("gateway")
        site.stop("concentrator")

        site.start(release, "concentrator")
        _, latest = json_lines(signed)
        (shown,) = json_lines(release.run("results", site.root))
        assert shown["meters"][0] == latest["meters"][0]
        (run_of_missing,) = shown["meters"][1]["readings"]
        assert run_of_missing["quarter_hours"] == len(latest["meters"][1]["readings"])
        assert [(each["revision"], each["packed"]) for each in site.results()] == [(1, 1), (2, 1)]
        verified = json.loads(release.run("verify", site.root, "--json", code=1))
        assert verified["results"] == {"proven": 0, "unproven": 2}

        TODAY.run("store", "pack-results", site.root, "--undo")
        assert release.run("results", site.root, "--all-revisions") == signed
        release.run("verify", site.root)
