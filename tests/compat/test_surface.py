"""No name of a release's surface has disappeared."""

import pytest

from tests.compat import surface
from tests.compat.versions import TODAY, planted, unpack
from vsmgw.fleet.orchestrators import ORCHESTRATORS

pytestmark = pytest.mark.xdist_group("compat")


def compare(release_number, released, current):
    found = surface.breaks(released, current)
    if release_number == "0.1.0":
        # It reads and writes its tables by position.
        found += surface.added_columns(released, current)
    return found


def breaks(version, release, release_number, folder):
    snapshot = surface.snapshot(release_number).items()
    released = {key: names for key, names in snapshot if not key.startswith(surface.POSTGRES)}
    current, structs = surface.collect(version, release, folder)
    current |= surface.match_structs(released, structs)
    # The struct takes any text here, and a registry says which values are known.
    current["keys of run/deployment.json"] += [f"kind = {kind}" for kind in ORCHESTRATORS]
    return compare(release_number, released, current)


def postgres_breaks(version, release_number, server, folder):
    snapshot = surface.snapshot(release_number).items()
    released = {key: names for key, names in snapshot if key.startswith(surface.POSTGRES)}
    return compare(release_number, released, surface.collect_postgres(version, server, folder))


def test_the_surface_is_kept(release, release_number, tmp_path):
    found = breaks(TODAY, release, release_number, tmp_path)
    assert not found, "\n".join(found)


def test_columns_and_functions_in_postgres_are_kept(release_number, postgres, tmp_path):
    found = postgres_breaks(TODAY, release_number, postgres, tmp_path)
    assert not found, "\n".join(found)


def test_additions_pass_unless_they_are_required():
    released = {"keys": ["a.x: int", "a.x is required"]}
    additions = ["a.y: int", "b.z: int", "b.z is required"]
    assert surface.breaks(released, {"keys": ["a.x: int", *additions], "more": []}) == []
    assert surface.breaks(released, {"keys": ["a.x: int", "a.y: int", "a.y is required"]}) == [
        "keys: `a.y` is newly required"
    ]


def test_only_a_new_table_may_have_new_columns():
    released = {"SQLite journal.db": ["log.seq: integer"]}
    current = {"SQLite journal.db": ["log.seq: integer", "log.zone: text", "zones.zone: text"]}
    assert surface.added_columns(released, current) == [
        "SQLite journal.db: `log.zone` is new in a released table"
    ]


def test_a_larger_struct_does_not_hide_a_change_of_a_smaller_one():
    released = {"keys of small": ["a", "b"], "keys of large": ["a", "b", "c"]}
    structs = {"moved:Large": ["a", "b", "c"], "moved:Small": ["a", "renamed"]}
    current = surface.match_structs(released, structs)
    assert surface.breaks(released, current) == ["keys of small: `b` is gone"]


# Planted in 0.1.0, whose text never changes: a file, a text, its replacement, and the finding.
PLANTED = [
    ("vsmgw/cli/__init__.py", '    "renew",\n', "", "command vsmgw renew is gone"),
    (
        "vsmgw/cli/check.py",
        '"--salvage", "mend"',
        '"--mend", "mend"',
        "command vsmgw check: `--salvage` is gone",
    ),
    (
        "vsmgw/cli/_shared.py",
        '"--standby",',
        '"--wait", "standby",',
        "command vsmgw gateway: `--standby` is gone",
    ),
    (
        "vsmgw/reliability/simulation.py",
        "lambda0",
        "initial",
        "Python vsmgw.reliability.musa_okumoto_times(): `lambda0` is gone",
    ),
    (
        "vsmgw/gateway/han/consumer.py",
        '"tariffs": ',
        '"registers": ',
        "routes of the HAN: `GET /api/tariffs` is gone",
    ),
    (
        "vsmgw/wire.py",
        "/v1/results",
        "/v2/results",
        "routes of the WAN: `POST /v1/results` is gone",
    ),
    (
        "vsmgw/concentrator/server.py",
        '_name("store_bytes")',
        '_name("bytes")',
        "metrics of the concentrator: `vsmgw_concentrator_store_bytes is a gauge` is gone",
    ),
    (
        "vsmgw/service/metrics.py",
        'labels=["cause"]',
        'labels=["reason"]',
        "metrics of the gateway: `vsmgw_gateway_connections_refused_total{cause=tls}` is gone",
    ),
    ("vsmgw/gateway/streams.py", 'b"p1"', 'b"dsmr"', "MQTT topics: `meters/<id>/p1` is gone"),
    (
        "vsmgw/concentrator/server.py",
        '"batch refused"',
        '"refused"',
        "log events: `batch refused` is gone",
    ),
    (
        "vsmgw/site/config.py",
        "min_age_s",
        "youth_s",
        "keys of vsmgw.toml: `rejuvenation.min_age_s: float` is gone",
    ),
    (
        "vsmgw/failurelog.py",
        "class Exposure(_Record,",
        'class Exposure(_Record, tag="uptime",',
        "keys of an exposure: `<type=exposure>` is gone",
    ),
    (
        "vsmgw/storage/reading_tables.py",
        "    key: int\n    signature: bytes\n",
        "    signature: bytes\n    key: int\n",
        "keys of a batch's proof: `0(key): int` is gone",
    ),
    (
        "vsmgw/storage/journal.py",
        '    digests: bytes = b""',
        '    digests: bytes = msgspec.field(default=b"", name="seen")',
        "keys of a meter's state: `digests: bytes` is gone",
    ),
    (
        "loadtests/faults/injector.py",
        '"storm"',
        '"flood"',
        "keys of a scenario file: `fault[].kind = storm` is gone",
    ),
    (
        "vsmgw/storage/record_tables.py",
        "received_day",
        "day",
        "SQLite journal.db: `marks.received_day: integer` is gone",
    ),
    (
        "vsmgw/fleet/runtime.py",
        "deployment.json",
        "runtime.json",
        "files of a site: `run/deployment.json` is gone",
    ),
    (
        "deploy/compose.yaml",
        "vsmgw.site:",
        "vsmgw.name:",
        "deploy/compose.yaml: `label vsmgw.site` is gone",
    ),
]


@pytest.mark.slow
def test_planted_breaks_are_named(tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    (tmp_path / "intact").mkdir()
    assert breaks(release, release, "0.1.0", tmp_path / "intact") == []
    changes = [(name, text, replacement) for name, text, replacement, _ in PLANTED]
    found = breaks(planted(release, tmp_path / "planted", changes), release, "0.1.0", tmp_path)
    assert [finding for *_, finding in PLANTED if finding not in found] == []


@pytest.mark.slow
def test_planted_breaks_in_postgres_are_named(postgres, tmp_path):
    sql = "vsmgw/storage/postgres/sql"
    changes = [
        (f"{sql}/1-site.sql", "    status bytea,\n", "    status text, zone text NOT NULL,\n"),
        (f"{sql}/1-site.sql", "FUNCTION lease(", "FUNCTION take_lease("),
    ]
    broken = planted(unpack("0.1.0", tmp_path / "release"), tmp_path / "planted", changes)
    assert postgres_breaks(broken, "0.1.0", postgres, tmp_path) == [
        "PostgreSQL columns: `replicas.status: bytea` is gone",
        "PostgreSQL columns: `replicas.zone` is newly required",
        "PostgreSQL functions: `lease(text, bigint, double precision) returns bigint` is gone",
        "PostgreSQL columns: `replicas.zone` is new in a released table",
    ]
