"""Reads the manual's pages: their prose, their code and their headings."""

import re
from collections import Counter

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_FENCED_BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)
_CODE_SPAN = re.compile(r"`([^`]+)`")


def page_name(page):
    return str(page.relative_to(ROOT))


def code_blocks(text):
    """Each fenced block, as its language and its content."""
    return _FENCED_BLOCK.findall(text)


def code_spans(text):
    return [" ".join(span.split()) for span in _CODE_SPAN.findall(_FENCED_BLOCK.sub("", text))]


def link_targets(text):
    prose = _CODE_SPAN.sub("code", _FENCED_BLOCK.sub("", text))
    return re.findall(r"\]\(([^)\s]+)\)", prose)


def anchors(text):
    """The anchors that GitHub gives the headings. It numbers those that come again."""
    found = set()
    seen = Counter()
    for heading in re.findall(r"^#+ (.+)$", _FENCED_BLOCK.sub("", text), re.M):
        anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        found.add(f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor)
        seen[anchor] += 1
    return found
