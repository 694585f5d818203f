"""One description of a result, from which the terminal's text and the page are both made."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from vsmgw.report.page import Page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRAILING_INTERVAL = re.compile(r" \(([^()]+ to [^()]+|at least [^()]+)\)$")


def _stacked(cell: object) -> object:
    """On a page, an interval goes under its figure."""
    return _TRAILING_INTERVAL.sub(r"\n\1", cell) if isinstance(cell, str) else cell


@dataclass(frozen=True)
class SheetBlock(ABC):
    """One piece of a sheet. Each kind stands for the method of `Page` with its name."""

    # Too detailed for the terminal.
    page_only: bool = field(default=False, kw_only=True)

    @abstractmethod
    def add_to(self, page: Page) -> None: ...


@dataclass(frozen=True)
class HeadingBlock(SheetBlock):
    text: str

    def add_to(self, page: Page) -> None:
        page.heading(self.text)


@dataclass(frozen=True)
class TextBlock(SheetBlock):
    text: str

    def add_to(self, page: Page) -> None:
        page.text(self.text)


@dataclass(frozen=True)
class VerdictBlock(SheetBlock):
    text: str
    ok: bool | None
    reasons: Sequence[str] = ()

    def add_to(self, page: Page) -> None:
        page.verdict(self.text, self.ok, self.reasons)


@dataclass(frozen=True)
class NoteBlock(SheetBlock):
    text: str

    def add_to(self, page: Page) -> None:
        page.note(self.text)


@dataclass(frozen=True)
class TilesBlock(SheetBlock):
    tiles: list[tuple[str, object]]

    def add_to(self, page: Page) -> None:
        page.tiles((label, _stacked(value)) for label, value in self.tiles)


@dataclass(frozen=True)
class TableBlock(SheetBlock):
    headers: Sequence[str]
    rows: list[Sequence[object]]

    def add_to(self, page: Page) -> None:
        page.table(self.headers, ([_stacked(cell) for cell in row] for row in self.rows))


@dataclass(frozen=True)
class FigureBlock(SheetBlock):
    draw: Callable[[], "Figure"]
    caption: str

    def add_to(self, page: Page) -> None:
        page.figure(self.draw(), self.caption)


class Sheet:
    """Collects blocks as a `Page` does, but draws its figures only if a page is written."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title = title
        self.subtitle = subtitle
        self.blocks: list[SheetBlock] = []

    def heading(self, text: str, *, page_only: bool = False) -> None:
        self.blocks.append(HeadingBlock(text, page_only=page_only))

    def text(self, text: str, *, page_only: bool = False) -> None:
        self.blocks.append(TextBlock(text, page_only=page_only))

    def verdict(self, text: str, ok: bool | None, reasons: Sequence[str] = ()) -> None:
        self.blocks.append(VerdictBlock(text, ok, reasons))

    def note(self, text: str) -> None:
        self.blocks.append(NoteBlock(text))

    def tiles(self, tiles: Iterable[tuple[str, object]]) -> None:
        self.blocks.append(TilesBlock(list(tiles)))

    def table(
        self, headers: Sequence[str], rows: Iterable[Sequence[object]], *, page_only: bool = False
    ) -> None:
        self.blocks.append(TableBlock(headers, list(rows), page_only=page_only))

    def figure(self, draw: Callable[[], "Figure"], caption: str) -> None:
        self.blocks.append(FigureBlock(draw, caption, page_only=True))

    def write(self, path: Path | str) -> None:
        page = Page(self.title, self.subtitle)
        for block in self.blocks:
            block.add_to(page)
        page.write(path)
