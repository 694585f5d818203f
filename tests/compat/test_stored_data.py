"""What a release stored opens whole with today's code, and the release can go back to it.

`fill` has the release store one thing of each kind, and kills it. `reopen` starts another version
on that site, and says for each kind what is wrong.
"""

import json
import signal
import sqlite3
from contextlib import closing
from datetime import timedelta

import pytest

from tests.compat.comparing import differences
from tests.compat.sites import ENERGY, Site, json_lines, numbered_readings, sml_frames
from tests.compat.tariff import DAY, HISTORY, LATE_READING, configure
from tests.compat.versions import TODAY, unpack
from tests.rig import eventually

pytestmark = pytest.mark.xdist_group("compat")

KINDS = [
    "readings",
    "results",
    "commands",
    "quarantine",
    "profiles",
    "readings in the journal",
    "consumer log",
    "system log",
    "calibration log",
    "backlog",
    "remembered frames",
    "series",
    "signatures",
    "checksums",
    "profile digests",
]
# Looking at a site adds to these.
GROWING = ("consumer log", "system log", "calibration log", "commands")
BACKLOG = list(range(50))


def look(version, site):
    """What a running site shows its users."""
    root = site.root
    calibration_log = version.run("admin", "log", root, "--calibration", "--json", code=None)
    journal_url = f"{site.info['han_url']}/api/readings?from={DAY - timedelta(days=1)}"
    _, journal_page = site.request(journal_url, site.gateway["consumer"])
    return {
        "calibration log": json.loads(calibration_log or "[]"),
        "readings": json_lines(version.run("export", root, "--meter", "m-00001")),
        "quarantine": json_lines(version.run("quarantine", root, "--json")),
        "results": site.results(),
        "commands": site.ask_wan("/api/commands", "admin")["commands"],
        "profiles": site.ask_han("/api/household")["profiles"],
        "readings in the journal": json.loads(journal_page).get("readings"),
        "consumer log": site.ask_han("/api/log")["lines"],
        "system log": site.ask_han("/api/gateways/gw-00001/log", "technician")["lines"],
    }


def fill(release, site):
    """Returns what the release showed."""
    tariff_meter, sml_meter, backlog_meter = site.meters
    site.start(release, "concentrator", "gateway")
    site.send(tariff_meter, [*HISTORY.values(), b"not a reading"])
    site.send(sml_meter, sml_frames([1]), "sml")
    configure(release, site)
    eventually(site.results)
    site.wait_until_forwarded()
    shown = look(release, site)
    assert [kind for kind, content in shown.items() if not content] == []
    site.stop("concentrator")
    site.send(backlog_meter, numbered_readings(BACKLOG))
    site.stop("gateway", signal.SIGKILL)
    return shown


def reopen(version, site, shown):
    """Returns the problems with each of KINDS."""
    tariff_meter, sml_meter, backlog_meter = site.meters
    site.start(version, "concentrator", "gateway")
    problems = compare(shown, look(version, site))

    site.send(sml_meter, sml_frames([1, 2]), "sml")
    site.send(tariff_meter, [LATE_READING])
    site.wait_until_forwarded()
    problems["backlog"] = differences(BACKLOG, site.stored_values(backlog_meter))
    problems["remembered frames"] = differences([1, 2], site.stored_values(sml_meter))

    # A revision needs the profile, the series, and the record of the first result.
    (first,) = shown["results"]
    eventually(lambda: any(result["revision"] == 2 for result in site.results()))
    registers = {"0": str(100 * len(HISTORY)), "1": "6400", "63": "0"}
    meters = [{"counters": {ENERGY: {"registers": registers}}}]
    revised = {"id": first["id"], "revision": 2, "meters": meters}
    problems["series"] = differences(revised, site.results()[-1])

    counts = [len(HISTORY) + 1, 2, len(BACKLOG)]
    proven = {
        "meters": [{"proven": count, "unproven": 0} for count in counts],
        "results": {"proven": 2, "unproven": 0},
    }
    verified = json.loads(version.run("verify", site.root, "--json", code=None))
    problems["signatures"] = differences(proven, verified)
    checked = json.loads(version.run("check", site.root, "--json", code=None))
    problems["checksums"] = differences([{"state": "ok"}, {"state": "ok"}], checked)

    # The same file again. A profile whose digest has changed would end, and begin as another.
    configure(version, site)
    lines = site.ask_han("/api/log")["lines"]
    problems["profile digests"] = [line for line in lines if line["event"] == "profile ended"]
    return problems


def compare(shown, found):
    problems = {}
    for kind, expected in shown.items():
        content = found[kind]
        if kind in GROWING:
            content = content[: len(expected)]
        problems[kind] = differences(expected, content)
    return problems


@pytest.fixture(scope="module")
def problems(release, store_url, tmp_path_factory):
    with Site(release, tmp_path_factory.mktemp("stored") / "site", store_url) as site:
        return reopen(TODAY, site, fill(release, site))


@pytest.mark.parametrize("kind", KINDS)
def test_what_the_release_stored_opens(problems, kind):
    assert problems[kind] == []


@pytest.mark.slow
def test_the_release_opens_what_was_stored_after_an_upgrade(release, store_url, tmp_path):
    with Site(release, tmp_path / "site", store_url) as site:
        problems = reopen(release, site, fill(TODAY, site))
    assert problems == {kind: [] for kind in KINDS}


def damage(site, server):
    """Harms each of KINDS, but so that the services still start."""
    in_journal = [
        # With the position below, host and concentrator both pass over the backlog.
        "UPDATE cursors SET seq = (SELECT max(seq) FROM log)",
        "DELETE FROM log WHERE seq = (SELECT min(seq) FROM log)",
        "DELETE FROM quarantine",
        "UPDATE lines SET event = 'another' WHERE number = 1",
        """DELETE FROM marks
            WHERE quarter = (SELECT min(quarter) FROM marks WHERE meter = 'm-00001')""",
    ]
    in_store = [
        "DELETE FROM readings WHERE time_us = (SELECT min(time_us) FROM readings)",
        "DELETE FROM results",
        "UPDATE commands SET issuer = 'another'",
    ]
    if server:
        renamed = "decode(replace(encode(data, 'escape'), 'later', 'other'), 'escape')"
        meter_states = "meter_states"
        position = "upto"
    else:
        renamed = "CAST(replace(data, 'later', 'other') AS BLOB)"
        meter_states = "meters"
        position = "position"
    in_journal.append(f"UPDATE documents SET data = {renamed} WHERE kind = 'setup'")
    in_journal.append(f"DELETE FROM {meter_states} WHERE meter = 'm-00002'")
    in_store.append(f"UPDATE positions SET {position} = {position} + 1000")
    if server:
        server.sql("; ".join([f"SET search_path = {site.schema}", *in_journal, *in_store]))
        return
    files = {"hosts/h1/data/journal.db": in_journal, "concentrator/data/readings.db": in_store}
    for name, statements in files.items():
        with closing(sqlite3.connect(site.root / name)) as database:
            database.executescript("; ".join(statements))


@pytest.mark.slow
def test_planted_damage_is_found(store_url, request, tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    with Site(release, tmp_path / "site", store_url) as site:
        shown = fill(release, site)
        damage(site, None if store_url == "sqlite:" else request.getfixturevalue("postgres"))
        problems = reopen(release, site, shown)
    assert [kind for kind in KINDS if not problems[kind]] == []
