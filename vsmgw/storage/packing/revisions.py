"""Packs and unpacks the revisions of one period's result, of which each may rest on the next.

Each function takes the stored texts by revision, from some revision up to the latest.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec

from vsmgw.storage.packing.texts import pack, rests_on_next, unpack


class Rewrite(NamedTuple):
    """A stored text, and another that unpacks to the same. So any of them can be left undone."""

    revision: int
    old: str
    new: str


class Savings(msgspec.Struct):
    """How many results were rewritten, and the characters of all results before and after."""

    rewritten: int = 0
    before: int = 0
    after: int = 0

    def add(self, stored: Mapping[int, str], rewrites: list[Rewrite]) -> None:
        chars = sum(len(text) for text in stored.values())
        self.rewritten += len(rewrites)
        self.before += chars
        self.after += chars + sum(len(each.new) - len(each.old) for each in rewrites)


def _latest_first(stored: Mapping[int, str]) -> Iterator[tuple[int, str, str | None]]:
    """Each revision that can be unpacked, with its signed text and that of the next one."""
    texts: dict[int, str] = {}
    for revision in sorted(stored, reverse=True):
        next_text = texts.get(revision + 1)
        try:
            text = unpack(stored[revision], next_text)
        except ValueError:
            continue
        texts = {revision: text}
        yield revision, text, next_text


def unpacked(stored: Mapping[int, str], wanted: set[int]) -> dict[int, str]:
    """The signed texts of the wanted revisions.

    A damaged one is given as it is stored, so it hides no other, and `vsmgw verify` counts it.
    """
    texts = {revision: stored[revision] for revision in wanted & stored.keys()}
    for revision, text, _ in _latest_first(stored):
        if revision in wanted:
            texts[revision] = text
    return texts


def repacked(stored: Mapping[int, str], *, undo: bool = False) -> list[Rewrite]:
    """What makes them as short as they can be, or with `undo`, as they were signed."""
    rewrites = []
    for revision, text, next_text in _latest_first(stored):
        old = stored[revision]
        if undo:
            new = text
        else:
            new = old if rests_on_next(old) else min(old, pack(text, next_text), key=len)
        if new != old:
            rewrites.append(Rewrite(revision, old, new))
    return rewrites
