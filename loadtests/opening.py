"""How every campaign's report and summary begin."""

import textwrap
from typing import NamedTuple

import click

from vsmgw.cli.common import printable
from vsmgw.report import Page

_WIDTH = 100


class Opening(NamedTuple):
    """What was done, the verdict with its reason, and what that does and does not show."""

    done: str
    verdict: str
    # None if it is undecided.
    is_good: bool | None
    meaning: list[str]

    def add_to(self, page: Page) -> None:
        page.text(self.done)
        page.verdict(self.verdict, self.is_good)
        for paragraph in self.meaning:
            page.text(paragraph)

    def print(self) -> None:
        for paragraph in (self.done, self.verdict, *self.meaning):
            click.echo(textwrap.fill(printable(paragraph), _WIDTH, break_on_hyphens=False))
            click.echo()
