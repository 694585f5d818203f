"""Every role against every route, against another household, and against another tenant."""

import json
import re
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from jsonschema import ValidationError
from openapi_spec_validator import validate

from tests import api
from tests.api import SPEC, ask, call, configure, log_in, party
from tests.gateway.helpers import ENERGY, delivered, new_meter, run, send
from tests.gateway.profile_helpers import NIGHT, TODAY, ZONE, reading
from vsmgw.concentrator.server import Concentrator
from vsmgw.gateway import han
from vsmgw.metering import periods
from vsmgw.metering.periods import HOUR_US, MINUTE_US, QUARTER_US
from vsmgw.metering.times import format_time, now_us, parse_time

CONSUMERS = {"consumer", "browser", "other consumer", "other browser"}
CONSUMERS |= {"old tenant", "old browser", "new tenant", "new browser"}
OWN_DATA = ("household", "readings", "readings.csv", "power", "consumption")
OWN_DATA += ("counters", "costs", "tariffs", "day-starts", "recipients", "log")
ISSUERS = {"admin", "controller"}
# Written out here, and not taken from the code or the OpenAPI file.
ALLOWED = {
    "han": {
        **{f"GET /api/{name}": CONSUMERS for name in OWN_DATA},
        "GET /api/gateways": {"technician", "other technician"},
        "GET /api/gateways/{gateway}": {"technician"},
        "GET /api/gateways/{gateway}/log": {"technician"},
        "GET /api/prices": {*CONSUMERS, "device"},
        "GET /api/device": {"device"},
        "POST /api/device": {"device"},
    },
    "wan": {
        "GET /api/readings": {"headend"},
        "GET /api/consumption": {"headend"},
        "GET /api/results": {"headend"},
        "POST /api/commands": ISSUERS,
        "GET /api/commands": ISSUERS,
        "GET /api/commands/{id}": ISSUERS,
        "GET /api/revisions": {"admin"},
        "POST /api/acknowledge": {"admin"},
        "GET /v1/ping": {"host", "probe"},
        "POST /v1/observations": {"probe"},
        "GET /v1/stream": {"host"},
        "POST /v1/tariffs": {"host"},
        **{f"POST /v1/{n}": {"host"} for n in ("batches", "call", "results", "relay/{recipient}")},
    },
}
PUBLIC = {
    "GET /",
    "GET /page.js",
    "GET /charts.js",
    "GET /page.css",
    "GET /modules/{name:[a-z]{1,20}}.js",
    "POST /api/login",
    "POST /api/logout",
}
SECRET_WH = 7654321
SECRET_W = 8765
FIRST_DAY = TODAY - timedelta(days=2)
CHANGE_DAY = TODAY - timedelta(days=1)
NOON_US = periods.midnight(CHANGE_DAY, ZONE) + 12 * HOUR_US
CHANGE_US = NOON_US + 7 * MINUTE_US
OLD_W = 5000
NEW_W = 6000
# Each of a consumer's routes is asked with each of these that it takes.
QUERIES = (
    "",
    "from=1900-01-01&to=2999-01-01",
    "after=a~0&limit=3",
    f"after=a~{CHANGE_US - 2}&limit=3",
    "after=1",
    *(f"date={day}" for day in (FIRST_DAY, CHANGE_DAY, TODAY)),
    *(f"span={span}&date={CHANGE_DAY}" for span in ("day", "month", "year")),
)


@pytest.fixture(scope="module")
def flats(shared):
    """Three flats whose tenant has changed. Each of the last two has one tenant who used more."""
    end_us = now_us()
    return {
        "plain": moved_flat(shared, end_us, old_wh=100, new_wh=30),
        "other old": moved_flat(shared, end_us, old_wh=170, new_wh=30),
        "other new": moved_flat(shared, end_us, old_wh=100, new_wh=70),
    }


def moved_flat(shared, end_us, old_wh, new_wh):
    """The counts run up to 7,000,000 and on from 7,000,500, by so much in each quarter-hour."""
    meter = new_meter(shared)
    gateway = meter["gateway"]
    tariff = f'[[profile]]\nname = "n"\ntaf = 2\nperiod = "day"\nsince = {FIRST_DAY}\n{NIGHT}'
    configure(shared, gateway, f'{tariff}\ncurrency = "EUR"\nprice = 0.3')
    # The quarter-hour of the change has no punctual reading, and the old tenant's stands for it.
    old_times = [*range(periods.midnight(FIRST_DAY, ZONE), NOON_US, QUARTER_US), CHANGE_US - 1]
    new_times = [CHANGE_US, *range(NOON_US + QUARTER_US, end_us, QUARTER_US), end_us]
    payloads = [
        reading(at, wh=7_000_000 - old_wh * (len(old_times) - n), w=OLD_W + old_wh)
        for n, at in enumerate(old_times)
    ]
    payloads += [
        reading(at, wh=7_000_500 + new_wh * (n + 1), w=NEW_W + new_wh)
        for n, at in enumerate(new_times)
    ]
    # Their times say nothing about who lived there.
    payloads += [reading(0, w=NEW_W + new_wh), reading(end_us + 9 * HOUR_US, w=OLD_W + old_wh)]
    send(shared, meter, payloads)
    ended = {"browser": log_in(shared, gateway)}
    for part, path in meter["consumer"].items():
        copy = shared.root.with_name(f"{gateway}.{part}")
        copy.write_bytes(Path(path).read_bytes())
        ended.setdefault("tenant", {})[part] = copy
    at = format_time(CHANGE_US)
    new = json.loads(run("tenant", "change", shared.root, gateway, "--at", at, "--json"))
    old = json.loads(run("tenant", "login", shared.root, gateway, "--tenant", 1, "--json"))
    roles = {f"ended {kind}": identity for kind, identity in ended.items()}
    for who, login in (("old", old), ("new", new)):
        roles[f"{who} tenant"] = login
        cookie = call(shared, "han", None, "/api/login", login).headers["Set-Cookie"]
        roles[f"{who} browser"] = {"cookie": cookie.partition(";")[0]}
    return SimpleNamespace(roles=roles, gateway=gateway, meter=meter["id"], end_us=end_us)


@pytest.fixture(scope="module")
def callers(shared, flats):
    one, two = shared.info["gateways"]
    host = str(shared.site.identity("h1"))
    gateway = str(shared.site.signing_key("h1", one["id"], 0))
    concentrator = str(shared.site.identity("concentrator"))
    roles = {
        "nobody": None,
        **flats["plain"].roles,
        "consumer": one["consumer"],
        "browser": log_in(shared, one["id"]),
        "other consumer": two["consumer"],
        "other browser": log_in(shared, two["id"]),
        "meter": one["meters"][0],
        "device": party(shared, "box", "device", "--gateway", one["id"]),
        "controller": party(shared, "grid", "controller", "--device", "box"),
        "other technician": party(shared, "local", "technician", "--gateway", two["id"]),
        "revoked technician": party(shared, "gone", "technician"),
        "recipient": party(shared, "r", "recipient", "--url", "https://localhost:1/"),
        "relay": json.loads(run("relay", "add", shared.root, "y", "--meter", "m-00001", "--json")),
        **{role: shared.info[role] for role in ("admin", "technician", "headend")},
        **{k: {"cert": v, "key": v} for k, v in (("host", host), ("gateway", gateway))},
        "probe": shared.site.credentials("probe", "_probe"),
        "concentrator": {"cert": concentrator, "key": concentrator},
    }
    run("party", "revoke", shared.root, "gone")
    configure(shared, one["id"], f'[[profile]]\nname = "n"\ntaf = 2\nsince = {TODAY}\n{NIGHT}')
    payloads = [reading(now_us() - back, wh=SECRET_WH, w=SECRET_W) for back in (10**9, 0)]
    # A jump, and a value that the quarantine quotes, both end up in logs.
    payloads += [reading(now_us() + 1, wh=SECRET_WH * 1000), reading(0, wh=f"{SECRET_WH}x")]
    send(shared, one["meters"][0], payloads)
    delivered(shared)
    (command,) = json.loads(run("control", shared.root, "box", "off", "--wait", 0, "--json"))
    return SimpleNamespace(
        roles=roles, names={"gateway": one["id"], "id": command["id"], "recipient": "r"}
    )


def served():
    anything = Mock()
    concentrator = Concentrator(anything, anything)
    tables = {
        "han": han.routes(han.HanContext(*[anything] * 5)),
        "wan": concentrator.routes(anything),
    }
    return {name: {f"{r.method} {r.path}" for r in routes} for name, routes in tables.items()}


def test_the_table_and_the_openapi_file_have_every_route():
    validate(SPEC)
    routes = served()
    assert routes == {"han": {*ALLOWED["han"], *PUBLIC}, "wan": set(ALLOWED["wan"])}
    for listener, own in routes.items():
        described = {
            f"{method.upper()} {path}": set(operation["x-roles"])
            for path, methods in SPEC["paths"].items()
            for method, operation in methods.items()
            if listener in operation["tags"]
        }
        assert set(described) == {each for each in own if " /api/" in each}
        for route, roles in described.items():
            allowed = {role for each in ALLOWED.values() for role in each.get(route, ())}
            assert roles == ({r for r in allowed if r.isalpha()} - {"browser"} or {"anyone"})


@pytest.mark.parametrize("body", [{"readings": []}, {"readings": [], "next": None, "new": 1}])
def test_an_answer_that_strays_from_the_file_is_caught(body):
    with pytest.raises(ValidationError):
        api.hold_to_spec("GET", "/api/readings", 200, "application/json", body)


def attempt(shared, callers, listener, role, route):
    method, path = route.format(**callers.names).split()
    try:
        return call(shared, listener, callers.roles[role], path, {} if method == "POST" else None)
    except OSError:
        return api.Answer(401, "the handshake failed", None)


@pytest.mark.parametrize("listener", ["han", "wan"])
def test_only_the_intended_pairs_get_in(shared, callers, listener):
    for route in {*ALLOWED["han"], *ALLOWED["wan"]}:
        statuses = {
            role: attempt(shared, callers, listener, role, route).status for role in callers.roles
        }
        admitted = {role for role, status in statuses.items() if status not in (401, 403, 404)}
        assert admitted == ALLOWED[listener].get(route, set()), route
        needs_body = "POST" in route and route != "POST /api/acknowledge"
        needs_more = listener == "wan" and route in ("GET /api/consumption", "GET /v1/stream")
        expected = 400 if needs_body or needs_more else 200
        assert {statuses[role] for role in admitted} <= {expected}, route


def test_no_value_reaches_a_technician_or_another_household(shared, callers):
    def everything(role):
        routes = (route for route in ALLOWED["han"] if route.startswith("GET"))
        return str([attempt(shared, callers, "han", role, route).body for route in routes])

    assert str(SECRET_WH) in everything("consumer") and f"'{SECRET_W}'" in everything("browser")
    assert "counter_jumped" in everything("technician")
    for role in ("technician", "other consumer", "other browser", "device"):
        text = everything(role)
        assert str(SECRET_WH) not in text
        assert f"'{SECRET_W}'" not in text
        # A device learns which meter each of its household's prices is for.
        assert ("m-00001" in text) == (role in ("technician", "device"))
    for path in ("power", "consumption"):
        assert (
            call(
                shared, "han", callers.roles["other consumer"], f"/api/{path}?meter=m-00001"
            ).status
            == 404
        )
    assert (
        call(
            shared, "han", callers.roles["other consumer"], "/api/readings?gateway=gw-00001"
        ).status
        == 400
    )
    stolen = {"cookie": callers.roles["other browser"]["cookie"].replace("gw-00002", "gw-00001")}
    assert call(shared, "han", stolen, "/api/readings").status == 401


def all_answers(shared, flat, role):
    """By target, without the flat's own names and the times of the test's own doings."""

    def unless_recent(time):
        return "recent" if abs(parse_time(time[0]) - flat.end_us) < HOUR_US else time[0]

    answers = {}
    for route, roles in ALLOWED["han"].items():
        if role not in roles:
            continue
        for query in QUERIES:
            target = f"{route.removeprefix('GET ')}?{query}"
            answer = call(shared, "han", flat.roles[role], target)
            assert answer.status in ((200, 400) if query else (200,)), target
            text = str(answer.body).replace(flat.gateway, "gateway").replace(flat.meter, "meter")
            answers[target] = re.sub(r"\d{4}-\d\d-\d\dT[\d:.]+Z", unless_recent, text)
    return answers


@pytest.mark.parametrize(
    ("role", "stranger", "own"),
    [("new tenant", "other old", "other new"), ("old browser", "other new", "other old")],
)
def test_no_answer_depends_on_what_the_other_tenant_used(shared, flats, role, stranger, own):
    """This also finds a leak through a total, a gap or a price, in any route of the table."""

    # Deliveries are counted as they happen, and have their own test.
    def settled(name):
        answers = all_answers(shared, flats[name], role)
        return {key: text for key, text in answers.items() if "recipients" not in key}

    # Running periods grow with each quarter-hour.
    while True:
        quarter = now_us() // QUARTER_US
        plain, with_stranger, with_own = map(settled, ("plain", stranger, own))
        if quarter == now_us() // QUARTER_US:
            break
    assert plain == with_stranger
    showing_use = {key.partition("?")[0] for key in plain if plain[key] != with_own[key]}
    routes = ("readings", "readings.csv", "consumption", "counters", "costs", "tariffs")
    routes += ("day-starts",)
    assert showing_use >= {f"/api/{name}" for name in routes}


def test_each_reading_is_one_tenants(shared, flats):
    roles = flats["plain"].roles
    old, new = (ask(shared, roles[f"{who} tenant"], "/api/readings") for who in ("old", "new"))
    assert old["readings"][-1]["time"] == format_time(CHANGE_US - 1)
    assert new["readings"][0]["time"] == format_time(CHANGE_US)
    assert len(old["readings"]) == (NOON_US - periods.midnight(FIRST_DAY, ZONE)) // QUARTER_US + 1
    assert ask(shared, roles["new browser"], "/api/power")["power_w"] == str(NEW_W + 30)
    assert ask(shared, roles["old browser"], "/api/power")["power_w"] is None
    (last,) = ask(shared, roles["old tenant"], "/api/counters")["counters"]
    assert (last["value"], last["time"]) == ("6999900", format_time(CHANGE_US - 1))


@pytest.mark.parametrize("login", ["tenant", "browser"])
def test_prices_and_costs_end_and_begin_at_the_change(shared, flats, login):
    roles = flats["plain"].roles
    change = format_time(CHANGE_US)

    def prices(who, first_day):
        window = f"from={first_day}&to={TODAY + timedelta(days=1)}"
        tariffs = ask(shared, roles[f"{who} {login}"], f"/api/prices?{window}")["tariffs"]
        return [price for tariff in tariffs for price in tariff["prices"]]

    def months(who):
        (counter,) = ask(shared, roles[f"{who} {login}"], "/api/costs")["counters"]
        return counter["months"]

    # A price is for whole quarter-hours, so both get that of the change.
    assert prices("old", FIRST_DAY)[-1]["to"] == format_time(NOON_US + QUARTER_US)
    assert prices("new", FIRST_DAY)[0]["from"] == format_time(NOON_US)
    assert prices("old", TODAY) == []
    assert months("old")[0]["to"] == months("new")[-1]["from"] == change


def test_logs_deliveries_and_devices_are_the_present_tenants(shared, flats):
    flat = flats["other new"]
    party(shared, "heater", "device", "--gateway", flat.gateway)
    delivered(shared)

    def seen(role):
        identity = flat.roles[role]
        summary = ask(shared, identity, "/api/household")
        return {
            "logins": [line["event"] for line in ask(shared, identity, "/api/log")["lines"]].count(
                "logged in"
            ),
            "deliveries": bool(ask(shared, identity, "/api/recipients")["deliveries"]),
            "devices": len(summary["devices"]),
            "last seen": summary["meters"][0]["last_seen"] is not None,
        }

    # The old tenant has logged in twice since the change: before it was entered, and after.
    assert seen("new tenant") == {"logins": 1, "deliveries": True, "devices": 1, "last seen": True}
    assert not any(seen("old tenant").values())


def test_a_controller_sees_only_its_own_commands(shared, callers):
    everything = ask(shared, callers.roles["admin"], "/api/commands", listener="wan")["commands"]
    own = ask(shared, callers.roles["controller"], "/api/commands", listener="wan")["commands"]
    assert [[each["kind"] for each in found] for found in (everything, own)] == [
        ["configure"] * 4 + ["control"],
        ["control"],
    ]
    target = f"/api/commands/{everything[0]['id']}"
    assert call(shared, "wan", callers.roles["controller"], target).status == 404


def test_logins_end_and_guessing_is_slowed(shared):
    gateway = json.loads(run("gateways", "add", shared.root, "--json"))["id"]
    first = log_in(shared, gateway)
    second = log_in(shared, gateway)
    assert call(shared, "han", first, "/api/household").status == 401
    assert ENERGY not in ask(shared, second, "/api/readings.csv")
    ask(shared, second, "/api/logout", {})
    assert call(shared, "han", second, "/api/household").status == 401
    guess = {"gateway": gateway, "password": "guess"}
    statuses = [call(shared, "han", None, "/api/login", guess).status for _ in range(6)]
    assert statuses == [401] * 5 + [429]
    as_form = {"Content-Type": "text/plain"}
    assert call(shared, "han", None, "/api/login", guess, **as_form).status == 415
