"""Starts a site's console, and asks it as a browser would."""

import http.client
import json
import ssl
import subprocess
from contextlib import closing
from html.parser import HTMLParser
from urllib.parse import urlencode

from tests.api import Answer
from tests.gateway.helpers import run
from tests.support import VSMGW


def start_console(rig):
    """It ends with the rig. Returns the address that it prints."""
    with rig.root.with_name(f"{rig.root.name}-console.log").open("ab") as log:
        process = subprocess.Popen(
            [*VSMGW, "console", str(rig.root)], stdout=subprocess.PIPE, stderr=log, text=True
        )
    rig.processes["console"] = process
    with process.stdout:
        url = process.stdout.readline().strip()
    assert url, rig.log("console")
    return url


def fetch(rig, identity, target, form=None, *, method=None, **headers):
    """`identity` has a cert and key, or a cookie, or is None."""
    context = ssl.create_default_context(cafile=rig.info["ca"])
    if identity and "cert" in identity:
        context.load_cert_chain(identity["cert"], identity["key"])
    elif identity:
        headers["Cookie"] = identity["cookie"]
    method = method or ("GET" if form is None else "POST")
    port = rig.site.config.network.base_port + 7
    connection = http.client.HTTPSConnection("127.0.0.1", port, context=context, timeout=90)
    with closing(connection):
        connection.request(method, target, form and urlencode(form), headers)
        response = connection.getresponse()
        return Answer(response.status, response.read().decode(), response.headers)


def add_operator(rig, name):
    return json.loads(run("operator", "add", rig.root, name, "--json"))


def log_in(rig, login):
    answer = fetch(rig, None, "/login", login)
    assert answer.status == 303, answer.body
    return {"cookie": answer.headers["Set-Cookie"].partition(";")[0]}


class Element:
    """An element of a page, with its text and its elements in order."""

    def __init__(self, tag, attributes):
        self.tag = tag
        self.attributes = dict(attributes)
        self.children = []

    def all(self):
        for child in self.children:
            if isinstance(child, Element):
                yield child
                yield from child.all()

    def by_id(self, name):
        (found,) = [each for each in self.all() if each.attributes.get("id") == name]
        return found

    def by_tag(self, tag):
        return [each for each in self.all() if each.tag == tag]

    @property
    def text(self):
        """With each run of any kind of space as one plain space."""
        return " ".join(self._raw_text().split())

    def _raw_text(self):
        return "".join(c if isinstance(c, str) else c._raw_text() for c in self.children)

    @property
    def rows(self):
        """The texts of the cells in its tables' bodies."""
        rows = [row for body in self.by_tag("tbody") for row in body.by_tag("tr")]
        return [[cell.text for cell in row.all() if cell.tag in ("th", "td")] for row in rows]


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Element("document", ())]

    def handle_starttag(self, tag, attributes):
        element = Element(tag, attributes)
        self.open[-1].children.append(element)
        if tag not in ("meta", "link", "img", "input"):
            self.open.append(element)

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        self.open[-1].children.append(data)


def page(rig, identity, target, status=200):
    answer = fetch(rig, identity, target)
    assert answer.status == status, answer.body
    return parse(answer.body)


def parse(html):
    parser = _Parser()
    parser.feed(html)
    (document,) = parser.open
    return document
