"""Everyone against every route of the console, and the operator against the other listeners."""

import json
import shutil
import socket
import ssl
from unittest.mock import Mock

import pytest
from aiohttp import web

from tests import api
from tests.console.helpers import add_operator, fetch, log_in, page, parse, start_console
from tests.gateway.helpers import run
from tests.gateway.test_roles import ALLOWED as OTHER_LISTENERS
from tests.public_ca import NAME, PublicCa
from tests.rig import eventually
from tests.support import vsmgw
from vsmgw.console.access import COOKIE
from vsmgw.console.server import Console
from vsmgw.gateway.han.access import COOKIE as HOUSEHOLD_COOKIE

# Written out here, and not taken from the code.
FOR_OPERATORS = ("/", "/meters", "/meters.csv", "/meters/{meter}", "/rollout", "/outages")
FOR_ANYONE = ("/console.css", "/icon.svg", "/login")
FORMS = ("/login", "/logout")
SECRET = "m-00001"


def strays(routes):
    """The routes that this file does not list, and those that it lists in vain."""
    listed = {f"GET {path}" for path in (*FOR_OPERATORS, *FOR_ANYONE)}
    listed |= {f"POST {path}" for path in FORMS}
    return listed ^ {f"{route.method} {route.path}" for route in routes}


def renamed(identity, name):
    _, _, value = identity["cookie"].partition("=")
    return {"cookie": f"{name}={value}"}


@pytest.fixture(scope="module")
def rig(shared):
    start_console(shared)
    assert "vsmgw operator add" in page(shared, None, "/", status=401).text
    assert "Nobody can log in yet: run `vsmgw operator add" in shared.log("console")
    return shared


@pytest.fixture(scope="module")
def login(rig):
    return add_operator(rig, "desk@example.org")


@pytest.fixture(scope="module")
def callers(rig, login):
    gateway = rig.info["gateways"][0]
    household = api.log_in(rig, gateway["id"])
    # It has the household's name, and must still share nothing with it.
    namesake = log_in(rig, add_operator(rig, gateway["id"]))
    revoked = log_in(rig, add_operator(rig, "gone"))
    assert fetch(rig, revoked, "/meters").status == 200
    run("operator", "revoke", rig.root, "gone")
    services = {name: str(rig.site.identity(name)) for name in ("h1", "concentrator")}
    return {
        "nobody": None,
        "operator": log_in(rig, login),
        "namesake": namesake,
        "revoked operator": revoked,
        "guesser": {"cookie": f"{COOKIE}={gateway['id']}:guess"},
        "household": household,
        "household under the console's cookie": renamed(household, COOKIE),
        "consumer": gateway["consumer"],
        "meter": gateway["meters"][0],
        **{role: rig.info[role] for role in ("admin", "technician", "headend")},
        **{name: {"cert": path, "key": path} for name, path in services.items()},
    }


def test_every_route_is_listed_here():
    routes = Console(Mock()).routes()
    assert strays(routes) == set()
    planted = [web.get("/debug", Mock()), web.post("/meters", Mock())]
    assert strays([*routes, *planted]) == {"GET /debug", "POST /meters"}


@pytest.mark.parametrize("path", FOR_OPERATORS)
def test_only_an_operator_gets_in(rig, callers, path):
    target = path.format(meter=SECRET)
    for role, identity in callers.items():
        answer = fetch(rig, identity, target)
        assert answer.status == (200 if role in ("operator", "namesake") else 401), role
        assert "default-src 'none'" in answer.headers["Content-Security-Policy"]
        assert answer.headers["Cache-Control"] == "no-store"
        if answer.status == 401:
            assert SECRET not in parse(answer.body).text
    assert fetch(rig, None, target, method="HEAD").status == 401


def test_no_route_takes_a_method_that_writes(rig, callers):
    for path in {*FOR_OPERATORS, *FOR_ANYONE} - set(FORMS):
        for method in ("POST", "PUT", "PATCH", "DELETE"):
            answer = fetch(rig, callers["operator"], path.format(meter=SECRET), method=method)
            assert answer.status == 405, (method, path)


def test_an_operators_login_opens_nothing_else(rig, callers):
    identities = [callers["operator"], renamed(callers["namesake"], HOUSEHOLD_COOKIE)]
    for listener, routes in OTHER_LISTENERS.items():
        for route in routes:
            method, path = route.format(gateway="gw-00001", id="1", recipient="r").split()
            for identity in identities:
                body = {} if method == "POST" else None
                try:
                    status = api.call(rig, listener, identity, path, body).status
                except OSError:
                    assert listener == "wan", "only the WAN refuses in the handshake"
                else:
                    assert status == 401, route


def test_the_two_kinds_of_password_do_not_mix(rig):
    household = json.loads(run("gateways", "password", rig.root, "gw-00002", "--json"))
    operator = add_operator(rig, "gw-00002")
    as_household = {"gateway": "gw-00002", "password": operator["password"]}
    assert api.call(rig, "han", None, "/api/login", as_household).status == 401
    as_operator = {"operator": "gw-00002", "password": household["password"]}
    assert fetch(rig, None, "/login", as_operator).status == 401


def test_a_new_password_and_logging_out_end_a_login(rig):
    login = add_operator(rig, "early")
    first = log_in(rig, {"operator": "Early ", "password": login["password"].capitalize()})
    renewed = json.loads(run("operator", "password", rig.root, "early", "--json"))
    assert fetch(rig, first, "/meters").status == 401
    assert fetch(rig, None, "/login", login).status == 401
    second = log_in(rig, renewed)
    assert fetch(rig, second, "/meters").status == 200
    assert fetch(rig, second, "/logout", {}).status == 303
    assert fetch(rig, second, "/meters").status == 401
    for text in (rig.log("console"), rig.site.registry_file.read_text()):
        assert login["password"] not in text and renewed["password"] not in text


def test_a_revoked_name_that_is_added_again_gets_no_old_login_back(rig):
    login = add_operator(rig, "back")
    old = log_in(rig, login)
    run("operator", "revoke", rig.root, "back")
    assert {"operator": "back", "state": "revoked"} in json.loads(
        run("operator", "list", rig.root, "--json")
    )
    for password in (login["password"], ""):
        assert fetch(rig, None, "/login", {**login, "password": password}).status == 401
    log_in(rig, add_operator(rig, "back"))
    assert fetch(rig, old, "/meters").status == 401


def test_guessing_is_slowed(rig, login):
    own = add_operator(rig, "guessed")
    guess = {"operator": "guessed", "password": "guess"}
    assert [fetch(rig, None, "/login", guess).status for _ in range(6)] == [401] * 5 + [429]
    assert fetch(rig, None, "/login", own).status == 429
    log_in(rig, login)


def test_the_cookie_is_strict_and_a_login_leads_nowhere_else(rig, login):
    answer = fetch(rig, None, "/login", {**login, "target": "/meters?state=ok"})
    assert answer.headers["Location"] == "/meters?state=ok"
    _, *attributes = answer.headers["Set-Cookie"].split("; ")
    assert set(attributes) == {"HttpOnly", "Max-Age=43200", "Path=/", "SameSite=Strict", "Secure"}
    for target in ("//example.org", "/\\example.org", "https://example.org", "/\r\nX: y", "/\t/x"):
        assert fetch(rig, None, "/login", {**login, "target": target}).headers["Location"] == "/"
    for path in FORMS:
        assert fetch(rig, None, path, login, **{"Sec-Fetch-Site": "same-site"}).status == 403
    assert fetch(rig, None, "/login", {"operator": "x" * 9000}).status == 413


def test_it_asks_for_no_certificate(rig, tmp_path):
    """A listener that asked would refuse this one, which another authority has issued."""
    other = PublicCa(tmp_path)
    other.issue()
    assert fetch(rig, {"cert": other.chain, "key": other.key}, "/console.css").status == 200


def test_it_follows_the_public_certificate(rig, tmp_path):
    authority = PublicCa(tmp_path)
    context = ssl.create_default_context(cafile=authority.root)
    for _ in ("installed", "renewed"):
        issued = authority.issue()
        run("configure", rig.root, *authority.flags)
        with (
            socket.create_connection(("127.0.0.1", rig.site.console_port)) as plain,
            context.wrap_socket(plain, server_hostname=NAME) as secure,
        ):
            assert secure.getpeercert(binary_form=True) == issued


@pytest.mark.slow
def test_bad_usage_gets_one_line(rig, login):
    for words, message in (
        (("console", rig.root), "the port is in use; choose another with --port"),
        (("console", rig.root, "--listen", "everywhere"), "is not an IP address"),
        (("operator", "add", rig.root, "Night Shift"), "is not an operator's name"),
        (("operator", "add", rig.root, login["operator"]), "`vsmgw operator password`"),
        (("operator", "revoke", rig.root, "nobody"), "this site has no operator 'nobody'"),
    ):
        (line,) = vsmgw(*words, code=2).stderr.splitlines()
        assert message in line


@pytest.mark.slow
def test_revoking_in_another_copy_of_the_folder_ends_a_login(make_rig, postgres, tmp_path):
    rig = make_rig(1, store={"url": postgres.url})
    login = add_operator(rig, "desk")
    start_console(rig)
    operator = log_in(rig, login)
    run("operator", "revoke", shutil.copytree(rig.root, tmp_path / "copy"), "desk")
    eventually(lambda: fetch(rig, operator, "/outages").status == 401)
    assert rig.stop("console") == 0
