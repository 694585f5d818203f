"""What the pages say of a real site, on both stores."""

import csv
import io

import msgspec
import pytest

from tests.analysis.fleets import history, write_log
from tests.console.helpers import add_operator, fetch, log_in, page, parse, start_console
from tests.console.pilot import DAY, DAY_US, ENERGY, FORMULA, MARKUP, THAT_DAY, ZONE, make_pilot
from tests.gateway.helpers import run
from tests.rig import Rig
from vsmgw.console import usage
from vsmgw.console.days import Days
from vsmgw.console.pages import meter as meter_page
from vsmgw.console.parameters import Parameters
from vsmgw.console.rendering import Frame, Page, respond
from vsmgw.console.services import SiteStatus
from vsmgw.console.sources import Caches, Sources
from vsmgw.errors import VsmgwError
from vsmgw.fleet.summary import service_summary
from vsmgw.metering.periods import HOUR_US
from vsmgw.metering.times import format_time
from vsmgw.service.ops import Status


@pytest.fixture(scope="module", params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def pilot(request, tmp_path_factory):
    settings = {}
    if request.param == "postgres":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    rig = Rig(tmp_path_factory.mktemp("pilot") / "site", 14, 4, **settings)
    try:
        yield make_pilot(rig)
    finally:
        rig.close()


@pytest.fixture
def show(pilot):
    return lambda target, status=200: page(pilot.rig, pilot.operator, target, status)


def listed(document):
    return [row[0] for row in document.by_id("meters").rows]


def test_the_overview_has_services_alarms_and_states(show):
    overview = show("/")
    services = {name: state for name, state, *_ in overview.by_id("services").rows}
    assert services == {"h1": "ready", "concentrator": "ready"}
    assert "1 reading(s) were kept aside" in overview.by_id("alarms").text
    states = overview.by_id("states").text
    assert states == "All meters 56 ok 2 never seen 53 silent 0 flagged 0 refused 1"
    assert [row[0] for row in overview.by_id("troubled").rows] == ["m-00003"]


def test_the_list_is_searched_filtered_sorted_and_paged(show):
    assert listed(show("/meters")) == [f"m-{number:05}" for number in range(1, 51)]
    assert listed(show("/meters?page=2")) == [f"m-{number:05}" for number in range(51, 57)]
    assert listed(show("/meters?page=999")) == listed(show("/meters?page=2"))
    assert listed(show("/meters?search=M%C3%9CLLER")) == ["m-00002"]
    assert listed(show("/meters?state=ok&medium=electricity")) == ["m-00001"]
    assert listed(show("/meters?sort=state"))[0] == "m-00003"
    # Flat 56 comes after flat 9.
    by_label = show("/meters?state=never_seen&sort=label&order=descending")
    assert listed(by_label)[:2] == ["m-00056", "m-00055"]
    (next_page,) = [each for each in by_label.by_tag("a") if each.text == "Next"]
    assert listed(show(next_page.attributes["href"])) == ["m-00006", "m-00005", "m-00004"]
    assert "No meter matches" in show("/meters?search=nothing").text
    assert show("/meters").by_id("meters").rows[0][6:] == ["1 743.001 kWh", "newest"]


def test_the_download_is_the_commands_csv_and_has_no_formula(pilot):
    for query, flags in (("", ()), ("decimal=comma", ("--decimal-comma",))):
        answer = fetch(pilot.rig, pilot.operator, f"/meters.csv?{query}")
        printed = run("meter", "list", pilot.rig.root, "--format", "csv", *flags)
        expected = "\ufeff" + printed.removeprefix("\ufeff")
        assert answer.body.splitlines() == expected.splitlines()
    answer = fetch(pilot.rig, pilot.operator, "/meters.csv?search=gw-00001")
    rows = list(csv.DictReader(io.StringIO(answer.body)))
    assert [row["label"] for row in rows] == [MARKUP, f"'{FORMULA}", "Flat 3", "Flat 4"]
    assert rows[3]["serial"] == "'=1+1<i>"


def test_a_meters_page_has_its_gap_flag_conflict_and_quarantine(show):
    meter = show(f"/meters/m-00001?{THAT_DAY}")
    # Nine hours after midnight, the clocks showed eight.
    assert meter.by_id("gaps").rows == [["2025-10-26 08:00:00", "2025-10-26 12:00:00", "4 h"]]
    assert meter.by_id("flags").rows == [
        ["2025-10-26 04:30:00", "counter_jumped", "", "1 000 000.000 kWh 1-0:1.8.0"]
    ]
    assert meter.by_id("conflicts").rows == [
        ["2025-10-26 01:00:00", "Energy drawn (1-0:1.8.0)", "1.5000 kWh", "1.5010 kWh"]
    ]
    assert [each.text for each in meter.by_id("quarantine").by_tag("pre")] == ["ff 00", MARKUP]
    assert "the newest ends" in meter.by_id("certificate").text
    # The flagged value is not on the axis.
    assert meter.by_id("read").by_tag("ol")[0].children[1].text == "15"


def test_a_meters_page_has_its_consumption_with_what_is_unknown(show):
    bars = show(f"/meters/m-00001?{THAT_DAY}").by_id("usage")
    assert "at least 10.5000 kWh in all" in bars.text
    titles = [each.text for each in bars.by_tag("title")]
    assert len(titles) == 100
    assert titles[0] == "From 2025-10-26 00:00:00: 0.125 kWh, interpolated"
    assert titles[40] == "From 2025-10-26 09:00:00: unknown"
    assert bars.rows[40] == ["2025-10-26 09:00:00", "–", "missing"]
    # A range may also end in the present.
    assert "Consumption is not shown" not in show("/meters/m-00001").text


def test_a_range_with_too_many_readings_is_refused(pilot, monkeypatch):
    monkeypatch.setattr(usage, "MAX_READINGS", 10)
    site = pilot.rig.site
    sources = Sources(site, site.registry(), Caches())
    days = Days(DAY, DAY)
    with pytest.raises(VsmgwError, match="too many readings"):
        usage.usage_of(sources, "m-00001", ENERGY, days, days.period(sources.zone))


def test_an_earlier_range_finds_flags_beyond_the_newest_readings(pilot, monkeypatch):
    monkeypatch.setattr(meter_page, "FLAGS_SEARCHED", 2)
    site = pilot.rig.site
    sources = Sources(site, site.registry(), Caches())

    def flags(**query):
        made = meter_page.page(sources, Parameters({"meter": "m-00001", **query}))
        return parse(respond(made, Frame(ZONE)).text).by_id("flags").text

    assert "0 among the newest 2 readings" in flags() and "were not searched" in flags()
    assert "2 readings before 2025-10-27 00:00:00" in flags(to=str(DAY))


def test_other_media_have_a_curve_and_swaps_show(show):
    meter = show(f"/meters/m-00002?{THAT_DAY}")
    assert meter.by_id("usage").rows[1] == ["2025-10-26 01:00:00", "0.180 m³", "measured"]
    curve = meter.by_id("read")
    assert "m³" in curve.text and "Swapped at 2025-10-26 19:00:00" in curve.text
    assert len(curve.by_tag("path")) == 1
    assert meter.by_id("swaps").rows == [
        ["2025-10-26 19:00:00", "<b>old</b>", "103 m³ 7-0:3.0.0", "–", "0 m³ 7-0:3.0.0"]
    ]
    assert "has no reading of this meter" in show("/meters/m-00004").text


def test_the_roll_out_counts_who_has_given_a_reading(show):
    rollout = show("/rollout")
    assert rollout.by_id("media").rows == [
        ["electricity", "1", "0", "100.0 %"],
        ["gas", "1", "0", "100.0 %"],
        ["water", "0", "54", "0.0 %"],
    ]
    missing = rollout.by_id("missing").rows
    assert [(row[0], row[4]) for row in missing[:2]] == [
        ("m-00003", "refused"),
        ("m-00004", "never seen"),
    ]
    assert len(show("/rollout?page=2").by_id("missing").rows) == 4


@pytest.mark.parametrize(
    "target",
    [
        "/",
        "/meters",
        "/meters?search=%22%3E%3Cscript%3E",
        "/meters/m-00001",
        "/meters/m-00002",
        "/meters/m-00004?obis=%22%3E%3Cb%3E",
        "/rollout",
    ],
)
def test_markup_stays_text(show, target):
    document = show(target)
    assert not [each for each in document.all() if each.tag in ("script", "b", "i")]
    assert [each.attributes["src"] for each in document.by_tag("img")] == ["/icon.svg"]
    if target in ("/meters", "/meters/m-00001"):
        assert MARKUP in document.text


@pytest.mark.parametrize(
    ("target", "status", "message"),
    [
        ("/meters/%3Cb%3E", 404, "this site has no meter '<b>'"),
        ("/meters/%FF%00", 404, "this site has no meter"),
        ("/meters?state=fine", 400, "state: choose from ok,"),
        ("/meters?page=0", 400, "page: not a whole number"),
        ("/meters?search=" + "x" * 201, 400, "search: more than 200 characters"),
        ("/meters/m-00001?from=yesterday", 400, "from: not a date"),
        ("/meters/m-00001?from=0001-01-01", 400, "from: not in the years"),
        ("/meters/m-00001?from=2026-02-02&to=2026-02-01", 400, "the first day lies after"),
        ("/meters/m-00001?from=2000-01-01&to=2026-01-01", 400, "up to 3660 days"),
        ("/meters/m-00001?to=1900-01-01", 200, "No plausible value"),
        ("/meters/m-00001?from=2990-01-01&to=2999-12-31", 200, "No plausible value"),
        ("/outages?days=2", 400, "days: choose from"),
    ],
)
def test_odd_requests_get_a_page_that_says_why(show, target, status, message):
    assert message in show(target, status).text


def test_outages_show_with_availability(pilot, show):
    records = history("h1", [10], end=100, repair=1)
    write_log(pilot.rig.site.failure_log, records)
    outages = show("/outages")
    assert outages.by_id("totals").rows[0][:5] == ["h1", "99.0000 %", "1", "4 d 3 h", "1 h"]
    assert outages.by_id("outages").rows == [
        ["2026-01-14 11:00:00", "h1", "unavailable", "1 h", "9", ""]
    ]
    lately = show("/outages?days=1").by_id("totals").rows
    assert lately == [["h1", "unknown", "0", "0 s", "0 s", "1 d"]]


def test_an_erasure_shows_at_once_and_the_pages_work_while_the_site_is_down(pilot, show):
    """It changes the site, and so comes last."""
    before = format_time(DAY_US + 15 * HOUR_US)
    run("erase", pilot.rig.root, "--gateway", "gw-00001", "--before", before, "--yes")
    pilot.rig.stop("gateway")
    pilot.rig.stop("concentrator")
    meter = show(f"/meters/m-00001?{THAT_DAY}")
    assert "before 2025-10-26 14:00:00 has been erased" in meter.by_id("erased").text
    assert meter.by_id("flags").rows == meter.by_id("conflicts").rows == []
    assert "No reading from" not in meter.by_id("read").text
    assert len(listed(show("/meters"))) == 50


@pytest.mark.slow
def test_a_stopped_site_with_damage_says_what_is_unknown(make_rig):
    rig = make_rig(1)
    login = add_operator(rig, "desk")
    for service in ("h1", "concentrator"):
        rig.site.data_file(service).write_bytes(b"no database" * 1000)
    rig.site.failure_log.write_text("no record\n")
    start_console(rig)
    operator = log_in(rig, login)
    assert "h1 is stopped" in page(rig, operator, "/").text
    assert "states are unknown" in page(rig, operator, "/meters").text
    meter = page(rig, operator, "/meters/m-00001").text
    assert "flags and conflicts are unknown" in meter and "The quarantine is unknown" in meter
    assert "is damaged" in page(rig, operator, "/rollout", status=503).text
    assert "line 1: not a failure log record" in page(rig, operator, "/outages", status=503).text


def test_replicas_on_a_cluster_have_rows_of_their_own():
    replica = {"name": "h1.1", "state": "ready", "node": "n1", "leader": True, "figures": {}}
    service = service_summary("h1", "stack_h1", Status(), {}, ["1 of 2 replicas are ready"])
    printed = {"runtime": "swarm", "services": [{**service, "wanted": 2, "replicas": [replica]}]}
    values = {
        "status": msgspec.convert(printed, SiteStatus),
        "counts": {},
        "troubled": [],
    }
    overview = parse(respond(Page("overview.html", values), Frame(ZONE, "site", "desk")).text)
    assert overview.by_id("services").rows[1] == ["↳ h1.1", "ready", *"––––", "leads, on n1"]
    assert "h1 1 of 2 replicas are ready" in overview.by_id("alarms").text
