"""Opens the household's page in Chromium."""

import base64
import hashlib
import json
from contextlib import contextmanager

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import expect, sync_playwright

from tests.gateway.helpers import run
from tests.support import need_program

PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True}
DESKTOP = {"viewport": {"width": 1280, "height": 800}}


def pin(identity):
    key = x509.load_pem_x509_certificate(identity.read_bytes()).public_key()
    digest = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
    return base64.b64encode(digest.digest()).decode()


@contextmanager
def chromium(certificate):
    """A browser that accepts this certificate's key, and no other."""
    program = need_program("chromium")
    flags = [f"--ignore-certificate-errors-spki-list={pin(certificate)}"]
    with sync_playwright() as playwright:
        expect.set_options(timeout=30_000)
        yield playwright.chromium.launch(executable_path=program, args=flags)


def new_login(rig, gateway="gw-00001"):
    return json.loads(run("gateways", "password", rig.root, gateway, "--json"))


def submit(page, login):
    page.locator("[name=gateway]").fill(login["gateway"])
    page.locator("[name=password]").fill(login["password"])
    page.locator("#login button").click()


@contextmanager
def opened(browser, url, locale="en-GB", **options):
    """The page, which must raise no error, load nothing from elsewhere, and fit its window."""
    options = PHONE | options if "viewport" not in options else options
    with browser.new_context(locale=locale, **options) as context:
        page = context.new_page()
        errors = []
        requests = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(url)
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= options["viewport"]["width"]
        assert not errors
        assert all(each.removeprefix("blob:").startswith(url) for each in requests)


@contextmanager
def logged_in(browser, login, locale="en-GB", **options):
    with opened(browser, login["url"], locale, **options) as page:
        submit(page, login)
        expect(page.locator("#home")).to_be_visible()
        yield page
