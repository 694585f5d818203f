from html.parser import HTMLParser

from vsmgw.report import Page, new_figure, render_figure

HOSTILE = '"><script>x</script> {{ 7*7 }} $\\frac$'


class Outline(HTMLParser):
    """Collects a page's tags, links and text."""

    def __init__(self, html):
        super().__init__()
        self.tags = set()
        self.links = []
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def figure():
    made = new_figure()
    axes = made.add_subplot()
    axes.semilogy([1, 2], [1, 1000])
    axes.set_xlabel(HOSTILE)
    return made


def test_text_stays_text_and_nothing_is_fetched(tmp_path):
    page = Page(HOSTILE, HOSTILE)
    for add in (page.heading, page.text, page.note):
        add(HOSTILE)
    page.verdict(HOSTILE, ok=True)
    page.tiles([(HOSTILE, HOSTILE)])
    page.table([HOSTILE], [[HOSTILE]])
    page.figure(figure(), HOSTILE)
    page.write(tmp_path / "page.html")
    outline = Outline((tmp_path / "page.html").read_text())
    assert "script" not in outline.tags
    assert outline.text.count(HOSTILE) == 12
    assert [link[:5] for link in outline.links] == ["data:"]
    assert "script" in Outline(HOSTILE).tags


def test_equal_plots_are_equal_files():
    assert render_figure(figure()) == render_figure(figure())
