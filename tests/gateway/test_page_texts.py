"""The page's two dictionaries, and the keys that its files use."""

import json
import re

from tests.support import ROOT

PAGE = ROOT / "vsmgw" / "gateway" / "han" / "page"
# What an operator or a programmer would say, and what a missing text would leave behind.
JARGON = re.compile(
    r"\d-\d+:\d+\.\d+|TAF ?\d|\bOBIS|\bregister|gateway(?!\})|concentrator|\bprofile|pseudonym"
    r"|forwarding|\bcontrol (confirmed|refused)|result revised|data (requested|erased)|interpolated"
    r"|hot_water|allocator|\bm3\b|\bWh\b|\dT\d\d:|\b(undefined|null|NaN|false)\b|\[object",
    re.IGNORECASE,
)


def texts(language):
    source = (PAGE / "modules" / f"{language}.js").read_text()
    return json.loads(source.partition("export default")[2].rstrip(";\n"))


def placeholders(language):
    return {key: set(re.findall(r"\{(\w+)\}", text)) for key, text in texts(language).items()}


def test_both_languages_have_the_same_keys_and_placeholders():
    assert placeholders("de") == placeholders("en")


def test_no_text_has_jargon():
    for language in ("de", "en"):
        assert not [text for text in texts(language).values() if JARGON.search(text)]


def test_the_check_for_jargon_finds_what_the_page_once_said():
    for said in ("m-00001, 1-0:1.8.0", "night: TAF7 to x", "Register 63", "control confirmed: x"):
        assert JARGON.search(said)


def test_every_key_that_is_named_has_a_text():
    known = texts("en").keys()
    groups = "|".join({key.partition(".")[0] for key in known})
    named = set(re.findall(r'data-(?:text|label)="([^"]+)"', (PAGE / "index.html").read_text()))
    for script in PAGE.rglob("*.js"):
        source = script.read_text()
        named.update(re.findall(rf'"((?:{groups})\.\w+)"', source))
        named.update(re.findall(r'\bt\("([^"]+)"', source))
    assert len(named) > 100
    assert named <= known
