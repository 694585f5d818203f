"""Links between the pages, and paths between the manual and the source, lead somewhere."""

import re

import pytest

from tests.docs.manual import PAGES, anchors, code_spans, link_targets, page_name
from tests.support import ROOT

SOURCE_FOLDERS = ("vsmgw", "meter_emulator", "loadtests", "deploy", "tests", ".ci")


def links(page):
    """Each relative link, as it is written, with the file and the anchor that it names."""
    for target in link_targets(page.read_text()):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            file = (page.parent / path).resolve() if path else page
            yield target, file, anchor


def broken_links(page):
    return [
        target
        for target, file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file.read_text()))
    ]


def reachable_from(start):
    reached = {start}
    unread = [start]
    while unread:
        for _, file, _ in links(unread.pop()):
            if file.suffix == ".md" and file.exists() and file not in reached:
                reached.add(file)
                unread.append(file)
    return reached


def source_files():
    files = [ROOT / "Makefile", ROOT / "pyproject.toml"]
    for folder in SOURCE_FOLDERS:
        files += [path for path in (ROOT / folder).rglob("*") if path.is_file()]
    # The tests beside this one name missing pages on purpose.
    left_out = {"__pycache__", "wheels", "docs"}
    return [file for file in files if not left_out & set(file.relative_to(ROOT).parts)]


def missing_pages(source):
    named = re.findall(r"\bdocs/[\w./-]+\.(?:md|yaml)\b", source)
    return [path for path in named if not (ROOT / path).is_file()]


def missing_source_paths(text):
    pattern = rf"({'|'.join(map(re.escape, SOURCE_FOLDERS))})/[\w./-]*"
    named = [span for span in code_spans(text) if re.fullmatch(pattern, span)]
    return [path for path in named if not (ROOT / path).exists()]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_every_link_and_anchor_resolves(page):
    assert broken_links(page) == []


def test_a_missing_page_or_anchor_is_caught(tmp_path):
    (tmp_path / "other.md").write_text("# The `bsi` profile\n```sh\n# A comment\n```\n")
    page = tmp_path / "page.md"
    page.write_text(
        "# Top\n[good](other.md#the-bsi-profile) [good](#top) [good](https://example.org/x)\n"
        "[bad](gone.md) [`bad`](other.md#a-comment) [bad](#bottom) ![bad](img/gone.png)\n"
    )
    assert broken_links(page) == ["gone.md", "other.md#a-comment", "#bottom", "img/gone.png"]


def test_every_page_can_be_reached_from_the_readme():
    assert reachable_from(PAGES[0].resolve()) == {page.resolve() for page in PAGES}


def test_a_page_that_nothing_links_to_is_caught(tmp_path):
    texts = {"start": "[on](near.md)", "near": "[on](far.md)", "far": "", "lone": "[on](start.md)"}
    for name, text in texts.items():
        (tmp_path / f"{name}.md").write_text(text)
    assert {page.stem for page in reachable_from(tmp_path / "start.md")} == {"start", "near", "far"}


def test_every_page_that_the_source_names_exists():
    missing = [
        f"{page_name(file)}: {path}"
        for file in source_files()
        for path in missing_pages(file.read_text(errors="replace"))
    ]
    assert missing == []


def test_a_page_that_has_moved_is_caught():
    assert missing_pages("# See docs/reference.md and docs/guides/gone.md.") == [
        "docs/guides/gone.md"
    ]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_every_source_path_that_a_page_names_exists(page):
    assert missing_source_paths(page.read_text()) == []


def test_a_source_file_that_has_moved_is_caught():
    assert missing_source_paths("Edit `vsmgw/cli/` and `vsmgw/gone.py`.") == ["vsmgw/gone.py"]
