"""One description of a plan's result, from which the terminal's text and the page are both made."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_INTERVAL = re.compile(r" \(([^()]+ to [^()]+)\)$")


def _stacked(rows: Iterable[Sequence[object]]) -> list[list[object]]:
    """Each interval goes under its figure."""
    return [[_INTERVAL.sub(r"\n\1", c) if isinstance(c, str) else c for c in row] for row in rows]


class Block(NamedTuple):
    """`kind` is a method of `Page`, and `content` its arguments."""

    kind: str
    content: tuple[Any, ...]
    # Too detailed for the terminal.
    page_only: bool = False


class Sheet:
    """Like `vsmgw.report.Page`, but it loads matplotlib only to write the page."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title, self.subtitle = title, subtitle
        self.blocks: list[Block] = []

    def heading(self, text: str, *, page_only: bool = False) -> None:
        self.blocks.append(Block("heading", (text,), page_only))

    def text(self, text: str, *, page_only: bool = False) -> None:
        self.blocks.append(Block("text", (text,), page_only))

    def verdict(self, text: str, ok: bool) -> None:
        self.blocks.append(Block("verdict", (text, ok)))

    def note(self, text: str) -> None:
        self.blocks.append(Block("note", (text,)))

    def tiles(self, tiles: Iterable[tuple[str, object]]) -> None:
        self.blocks.append(Block("tiles", (list(tiles),)))

    def table(
        self, headers: Sequence[str], rows: Iterable[Sequence[object]], *, page_only: bool = False
    ) -> None:
        self.blocks.append(Block("table", (headers, list(rows)), page_only))

    def figure(self, draw: Callable[[], "Figure"], caption: str) -> None:
        self.blocks.append(Block("figure", (draw, caption), page_only=True))

    def write(self, path: Path | str) -> None:
        from vsmgw.report import Page

        page = Page(self.title, self.subtitle)
        for kind, content, _ in self.blocks:
            if kind == "figure":
                page.figure(content[0](), content[1])
            elif kind in ("tiles", "table"):
                getattr(page, kind)(*content[:-1], _stacked(content[-1]))
            else:
                getattr(page, kind)(*content)
        page.write(path)
