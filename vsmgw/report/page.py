"""One HTML file, built block by block. Everything given to it is shown as text."""

import base64
import re
from collections.abc import Iterable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from vsmgw import __version__
from vsmgw.report.figures import render_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBER = re.compile(r"[-+−<>≤≥]? ?[\d.∞]")
_BLANK = {"", "-", "–"}


class Bar(NamedTuple):
    """One row of a bar chart. `text` is its value in words, and stands before the bar."""

    label: str
    text: str
    value: float
    dots: Sequence[float] = ()
    is_grey: bool = False


class Page:
    """An HTML report. Each method adds a block at its end, and `write` makes the file."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title = title
        self.subtitle = subtitle
        self._blocks: list[dict[str, object]] = []

    def heading(self, text: str) -> None:
        self._add("heading", text=text)

    def subheading(self, text: str) -> None:
        """A second line is set small."""
        self._add("subheading", text=text)

    def text(self, text: str) -> None:
        self._add("text", text=text)

    def verdict(self, text: str, ok: bool | None, reasons: Sequence[str] = ()) -> None:
        """The conclusion, marked as good news, as bad news, or with None as undecided."""
        self._add("verdict", text=text, ok=ok, reasons=reasons)

    def note(self, text: str) -> None:
        """A caveat that the reader should not miss."""
        self._add("note", text=text)

    def tiles(self, tiles: Iterable[tuple[str, object]]) -> None:
        """Headline figures, as (label, value). Here and in a table, a second line is set small."""
        self._add("tiles", tiles=list(tiles))

    def table(
        self, headers: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 0
    ) -> None:
        """After the first `text_columns`, those that hold only numbers are aligned to the right."""
        cells = [["–" if cell is None else str(cell) for cell in row] for row in rows]
        numeric = [
            column >= text_columns and _is_numeric(cells, column) for column in range(len(headers))
        ]
        self._add("table", headers=headers, rows=cells, numeric=numeric)

    def bars(self, bars: Iterable[Bar], *, at_least: float = 0) -> None:
        """Its scale runs from zero to `at_least` or more. It is HTML, so labels wrap on a phone."""
        rows = list(bars)
        highest = max([at_least, *(value for bar in rows for value in (bar.value, *bar.dots))])
        self._add("bars", bars=rows, percent_a_unit=100 / highest if highest > 0 else 0)

    def figure(self, fig: "Figure", caption: str, *, for_phone: "Figure | None" = None) -> None:
        """Without a narrow drawing `for_phone`, the plot scrolls sideways there."""
        phone_svg = for_phone and _as_base64(for_phone)
        self._add("figure", svg=_as_base64(fig), phone_svg=phone_svg, caption=caption)

    def write(self, path: Path | str) -> None:
        import jinja2

        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
        html = template.render(
            title=self.title, subtitle=self.subtitle, blocks=self._blocks, version=__version__
        )
        # A file name need not be valid Unicode.
        Path(path).write_text(html, encoding="utf-8", errors="replace")

    def _add(self, kind: str, **content: object) -> None:
        self._blocks.append({"kind": kind, **content})


def _as_base64(figure: "Figure") -> str:
    return base64.b64encode(render_figure(figure)).decode()


def _is_numeric(rows: list[list[str]], column: int) -> bool:
    cells = (row[column] for row in rows if column < len(row))
    return all(cell in _BLANK or _NUMBER.match(cell) for cell in cells)
