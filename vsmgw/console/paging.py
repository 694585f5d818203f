"""Cuts a long list into pages."""

import math
from collections.abc import Mapping, Sequence
from typing import Generic, TypeVar

from vsmgw.console.parameters import link

T = TypeVar("T")

ROWS_PER_PAGE = 50


class Paged(Generic[T]):
    """One page of a list. Its links go to `path`, and keep the parameters in `kept`."""

    def __init__(
        self, items: Sequence[T], number: int, path: str, kept: Mapping[str, object]
    ) -> None:
        self.total = len(items)
        self.pages = max(math.ceil(self.total / ROWS_PER_PAGE), 1)
        # The list may have become shorter since the link was made.
        self.number = min(number, self.pages)
        skipped = (self.number - 1) * ROWS_PER_PAGE
        self.rows = items[skipped : skipped + ROWS_PER_PAGE]
        self.first = skipped + 1
        self.last = skipped + len(self.rows)
        self._path = path
        self._kept = kept

    def link(self, number: int) -> str:
        return link(self._path, {**self._kept, "page": number})
