"""Every role against every route, and against another household."""

import json
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from jsonschema import ValidationError
from openapi_spec_validator import validate

from tests import api
from tests.api import SPEC, ask, call, configure, log_in, party
from tests.gateway.helpers import ENERGY, delivered, run, send
from tests.gateway.profile_helpers import NIGHT, TODAY, reading
from vsmgw.concentrator.server import Concentrator
from vsmgw.gateway import han
from vsmgw.metering.times import now_us

CONSUMERS = {"consumer", "browser", "other consumer", "other browser"}
OWN_DATA = ("household", "readings", "readings.csv", "power", "consumption")
OWN_DATA += ("counters", "tariffs", "day-starts", "recipients", "log")
ISSUERS = {"admin", "controller"}
# Written out here, and not taken from the code or the OpenAPI file.
ALLOWED = {
    "han": {
        **{f"GET /api/{name}": CONSUMERS for name in OWN_DATA},
        "GET /api/gateways": {"technician", "other technician"},
        "GET /api/gateways/{gateway}": {"technician"},
        "GET /api/gateways/{gateway}/log": {"technician"},
        "GET /api/device": {"device"},
        "POST /api/device": {"device"},
    },
    "wan": {
        "GET /api/readings": {"headend"},
        "GET /api/results": {"headend"},
        "POST /api/commands": ISSUERS,
        "GET /api/commands": ISSUERS,
        "GET /api/commands/{id}": ISSUERS,
        "GET /api/revisions": {"admin"},
        "POST /api/acknowledge": {"admin"},
        "GET /v1/ping": {"host"},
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


@pytest.fixture(scope="module")
def callers(shared):
    one, two = shared.info["gateways"]
    host = str(shared.site.identity("h1"))
    gateway = str(shared.site.signing_key("h1", one["id"], 0))
    concentrator = str(shared.site.identity("concentrator"))
    roles = {
        "nobody": None,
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
        assert {statuses[role] for role in admitted} <= {400 if needs_body else 200}, route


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
        assert ("m-00001" in text) == (role == "technician")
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


def test_a_controller_sees_only_its_own_commands(shared, callers):
    everything = ask(shared, callers.roles["admin"], "/api/commands", listener="wan")["commands"]
    own = ask(shared, callers.roles["controller"], "/api/commands", listener="wan")["commands"]
    assert [[each["kind"] for each in found] for found in (everything, own)] == [
        ["configure", "control"],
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
