"""An HTTPS client that holds every answer to docs/openapi.yaml, and a recipient to send to."""

import gzip
import http.client
import json
import re
import ssl
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import urlsplit

import yaml
from jsonschema import Draft202012Validator

from loadtests.ports import free_ports
from tests.gateway.helpers import run
from tests.support import ROOT
from vsmgw.pki.tls import server_context

SPEC = yaml.safe_load((ROOT / "docs" / "openapi.yaml").read_text())


def _resolved(schema):
    return {**SPEC["components"]["schemas"][schema["$ref"].rpartition("/")[2]]}


def _closed(schema):
    """Resolves references, and forbids keys that the file does not name."""
    if isinstance(schema, list):
        return [_closed(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        base = _resolved(schema)
        if "properties" in schema:
            base["properties"] = base["properties"] | schema["properties"]
            base["required"] = base["required"] + schema["required"]
        schema = base
    closed = {key: _closed(value) for key, value in schema.items()}
    return {"additionalProperties": False, **closed} if "properties" in closed else closed


def conforms(name, value):
    Draft202012Validator(_closed(SPEC["components"]["schemas"][name])).validate(value)
    return value


def hold_to_spec(method, target, status, kind, value):
    paths = SPEC["paths"].items()
    path = urlsplit(target).path
    found = [each for key, each in paths if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", key), path)]
    response = SPEC["components"]["responses"]["Error"]
    if status == 200:
        response = found[0][method.lower()]["responses"]["200"]
    Draft202012Validator(_closed(response["content"][kind]["schema"])).validate(value)


class Answer(NamedTuple):
    status: int
    body: object
    headers: object


def call(rig, listener, identity, target, body=None, *, method=None, **headers):
    """`identity` has a cert and key, or a cookie, or is None. `listener` is "han" or "wan"."""
    context = ssl.create_default_context(cafile=rig.info["ca"])
    if identity and "cert" in identity:
        context.load_cert_chain(identity["cert"], identity["key"])
    elif identity:
        headers["Cookie"] = identity["cookie"]
    address = urlsplit(rig.info["han_url" if listener == "han" else "concentrator_url"]).netloc
    method = method or ("GET" if body is None else "POST")
    with closing(http.client.HTTPSConnection(address, context=context, timeout=30)) as connection:
        data = None if body is None else json.dumps(body)
        connection.request(method, target, data, {"Content-Type": "application/json", **headers})
        response = connection.getresponse()
        kind = response.headers.get_content_type()
        text = response.read().decode(errors="replace")
    value = json.loads(text) if kind == "application/json" else text
    if target.startswith("/api/"):
        hold_to_spec(method, target, response.status, kind, value)
    return Answer(response.status, value, response.headers)


def ask(rig, identity, target, body=None, listener="han"):
    answer = call(rig, listener, identity, target, body)
    assert answer.status == 200, answer.body
    return answer.body


def party(rig, name, role, *flags):
    return json.loads(run("party", "add", rig.root, name, "--role", role, "--json", *flags))


def log_in(rig, gateway):
    login = json.loads(run("gateways", "password", rig.root, gateway, "--json"))
    answer = call(rig, "han", None, "/api/login", login)
    assert answer.status == 200, answer.body
    return {"cookie": answer.headers["Set-Cookie"].partition(";")[0]}


def configure(rig, gateway, text, *flags):
    file = rig.root.with_name("profiles.toml")
    file.write_text(text)
    return run("admin", "configure", rig.root, file, "--gateway", gateway, *flags)


def results(rig, gateway, *flags):
    lines = run("results", rig.root, "--gateway", gateway, *flags).splitlines()
    return [conforms("Result", json.loads(line)) for line in lines]


class Received(NamedTuple):
    headers: object
    body: bytes
    certificate: object


@contextmanager
def server(port, context=None):
    """Keeps what is posted. It answers with the statuses in `plan` first, and 200 afterwards."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            found.received.append(
                Received(self.headers, body, context and self.request.getpeercert())
            )
            found.before_answering()
            self.send_response(found.plan.pop(0) if found.plan else 200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as found:
        found.received = []
        found.plan = []
        found.before_answering = lambda: None
        if context:
            found.socket = context.wrap_socket(found.socket, server_side=True)
        threading.Thread(target=found.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield found
        finally:
            found.shutdown()


class Recipient:
    def __init__(self, rig, name):
        self.port = free_ports(1)
        self.files = party(rig, name, "recipient", "--url", f"https://localhost:{self.port}/in")
        self.context = server_context(rig.site.ca_cert, *rig.site.client("recipient", name))

    def serving(self):
        return server(self.port, self.context)


def lines_of(received):
    """The readings in one batch for the head end."""
    lines = gzip.decompress(received.body).splitlines()
    return [conforms("Reading", json.loads(line)) for line in lines]


def received_results(found):
    parcels = [conforms("Parcel", json.loads(each.body)) for each in list(found.received)]
    return [conforms("Result", json.loads(e["result"])) for p in parcels for e in p["results"]]
