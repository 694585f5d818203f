"""In a rolling update, a host of one version talks to a concentrator of the other on /v1/."""

import json
import ssl
import threading
from contextlib import contextmanager
from datetime import datetime, time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import msgspec
import pytest

from tests.compat.comparing import differences
from tests.compat.sites import Site
from tests.compat.tariff import DAY, HISTORY, ZONE, configure
from tests.compat.versions import TODAY, planted, unpack
from tests.rig import eventually

pytestmark = pytest.mark.xdist_group("compat")


class Exchange(NamedTuple):
    method: str
    path: str
    content_type: str
    body: bytes
    status: int
    answer: bytes


def ask_concentrator(site, method, path, content_type, body):
    host_keys = site.root / "hosts" / "h1" / "keys" / "tls.pem"
    is_host = path.startswith("/v1/")
    identity = {"cert": host_keys, "key": host_keys} if is_host else site.info["admin"]
    url = site.info["concentrator_url"] + path
    return site.request(url, identity, method, body, {"Content-Type": content_type})


@contextmanager
def recorder(site):
    """Stands between the concentrator and its callers. Yields the list of what passes."""
    exchanges = []
    one_at_a_time = threading.Lock()

    class Relay(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = (self.command, self.path, self.headers.get("Content-Type", ""), body)
            with one_at_a_time:
                status, answer = ask_concentrator(site, *request)
                exchanges.append(Exchange(*request, status, answer))
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        do_GET = do_POST = relay

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(site.root / "concentrator" / "keys" / "tls.pem")
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        site.set("network", concentrator_url=f"https://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield exchanges
        finally:
            server.shutdown()


def use(site, cli):
    """Makes the host send readings, carry out a command, and deliver a result."""
    site.send(site.meters[0], list(HISTORY.values()))
    configure(cli, site)
    eventually(site.results)
    site.wait_until_forwarded()


def holdings(site):
    commands = site.ask_wan("/api/commands", "admin")["commands"]
    return {
        "readings": site.stored_values(site.meters[0]),
        "results": site.results(),
        "commands": [command["state"] for command in commands],
    }


def replay_differences(release, version, folder):
    """Records a release's requests, and sends them to an empty concentrator of `version`."""
    with Site(release, folder / "site") as site:
        with recorder(site) as exchanges:
            site.start(release, "concentrator")
            site.start(release, "gateway")
            use(site, release)
            site.stop("gateway")
        expected = holdings(site)
        assert {"/v1/batches", "/v1/call", "/v1/results"} <= {each.path for each in exchanges}
        site.stop("concentrator")
        for path in (site.root / "concentrator" / "data").iterdir():
            path.unlink()

        site.start(version, "concentrator")
        problems = []
        for each in exchanges:
            request = (each.method, each.path, each.content_type, each.body)
            status, answer = ask_concentrator(site, *request)
            if status != each.status:
                problems.append(f"{each.path} answers {status}, not {each.status}")
            elif each.path.startswith("/v1/"):
                recorded = msgspec.msgpack.decode(each.answer)
                problems += differences(recorded, msgspec.msgpack.decode(answer), each.path)
        return problems + differences(expected, holdings(site))


def test_recorded_requests_of_the_release_get_the_same_answers(release, tmp_path):
    assert replay_differences(release, TODAY, tmp_path) == []


@pytest.mark.slow
def test_planted_changes_of_the_protocol_are_found(tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    changes = [
        ("vsmgw/wire.py", "    duplicates: int = 0", "    repeated: int = 0"),
        ("vsmgw/wire.py", "vsmgw-result-1", "vsmgw-result-2"),
    ]
    broken = planted(release, tmp_path / "planted", changes)
    problems = replay_differences(release, broken, tmp_path)
    assert "/v1/batches.duplicates is gone" in problems
    assert "/v1/results answers 403, not 200" in problems
    assert ".results has 0 items, not 1" in problems


@pytest.mark.slow
@pytest.mark.parametrize("released_service", ["gateway", "concentrator"])
def test_both_versions_work_together(release, released_service, store_url, tmp_path):
    with Site(release, tmp_path / "site", store_url) as site:
        for service in ("concentrator", "gateway"):
            site.start(release if service == released_service else TODAY, service)
        use(site, TODAY)
        held = holdings(site)
    assert len(held["readings"]) == len(HISTORY)
    assert [result["profile"] for result in held["results"]] == ["night"]
    assert held["commands"] == ["done"]


ADVISER_PROFILE = f"""
[[profile]]
name = "power"
taf = 14
recipient = "adviser"
pseudonym = true
since = {DAY}T12:00:00
until = {DAY}T12:01:00
"""


@pytest.mark.slow
def test_a_result_is_relayed_to_an_adviser_of_the_release(release, tmp_path):
    """Today's concentrator takes /v1/relay/, and today's adviser reads what the release's kept."""
    profile_file = tmp_path / "profile.toml"
    profile_file.write_text(ADVISER_PROFILE)
    database = tmp_path / "adviser.db"
    noon = datetime.combine(DAY, time(12), ZONE)
    power = json.dumps({"time": noon.isoformat(), "values": {"1-0:16.7.0": 4321}})

    def report(version):
        return version.run("adviser", "report", database, "--json", code=None)

    with Site(release, tmp_path / "site") as site:
        url = f"https://127.0.0.1:{site.base_port + 7}/"
        release.run("party", "add", site.root, "adviser", "--role", "recipient", "--url", url)
        site.spawn(release, "adviser", "adviser", "serve", site.root, "adviser", database)
        site.start(TODAY, "concentrator")
        site.start(release, "gateway")
        site.send(site.meters[0], [power.encode()])
        TODAY.run("admin", "configure", site.root, profile_file)
        eventually(lambda: "4321" in report(release))
    assert differences(json.loads(report(release)), json.loads(report(TODAY))) == []
