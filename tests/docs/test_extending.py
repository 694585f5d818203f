"""The page on extending shows the toy format that the format tests run."""

from tests.docs.manual import code_blocks
from tests.support import ROOT


def test_the_page_shows_the_toy_format_that_is_tested():
    page = (ROOT / "docs" / "extending.md").read_text()
    toy = (ROOT / "tests" / "formats" / "toy.py").read_text()
    assert ("python", toy) in code_blocks(page)
