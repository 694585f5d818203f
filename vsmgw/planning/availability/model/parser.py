"""Reads `series(a, parallel(b, c), kofn(2, d, e, f))`. Nothing is ever evaluated."""

import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.structure import (
    MAX_DEPTH,
    MAX_INPUTS,
    MAX_PARTS,
    Gate,
    Structure,
    deep,
)

_KINDS = ("series", "parallel", "kofn")
_TOKEN = re.compile(
    r"""(?:\s|\#.*)*+(?:(?P<name>[\w.-]+)|(?P<quoted>"[^"\n]+"|'[^'\n]+')|(?P<mark>.)|(?P<end>$))"""
)


def _short(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")


def _hint(word: str, known: Collection[str], otherwise: str) -> str:
    lower = {name.lower()[:80]: name for name in known}
    close = get_close_matches(word.lower()[:80], lower, n=1)
    return f"did you mean {_short(lower[close[0]])}?" if close else otherwise


class _Tokens:
    def __init__(self, text: str, place: str) -> None:
        self.text, self.place, self._end = text, place, 0
        self.advance()

    def advance(self) -> None:
        found = _TOKEN.match(self.text, self._end)
        assert found and found.lastgroup
        self.kind: str = found.lastgroup
        self.word: str = found[self.kind]
        self.at, self._end = found.span(self.kind)

    def take(self, mark: str) -> bool:
        if there := self.word == mark:
            self.advance()
        return there

    def error(self, problem: str, at: int) -> InputError:
        line, column = self.text.count("\n", 0, at) + 1, at - self.text.rfind("\n", 0, at)
        where = f"line {line}, " * ("\n" in self.text) + f"column {column}"
        return InputError(f"{self.place}, {where}: {problem}")

    def expected(self, what: str) -> InputError:
        found = "the end" if self.kind == "end" else _short(self.word)
        return self.error(f"expected {what}, but found {found}", self.at)


class _Parser:
    """Until the parts are counted, gates have the numbers -1, -2 and so on."""

    def __init__(self, known: Collection[str], blocks: Mapping[str, str]) -> None:
        self.known, self.blocks = known, blocks
        self.parts: dict[str, int] = {}
        self.gates: list[Gate] = []
        self._done: dict[str, int] = {}
        self._open: list[str] = []
        self._heights: dict[int, int] = {}
        self._inputs = 0

    def whole(self, text: str, place: str, depth: int) -> int:
        tokens = _Tokens(text, place)
        node = self._term(tokens, depth)
        if tokens.kind != "end":
            raise tokens.expected("the end")
        return node

    def _term(self, tokens: _Tokens, depth: int) -> int:
        kind, word, at = tokens.kind, tokens.word, tokens.at
        if kind not in ("name", "quoted"):
            raise tokens.expected("a part, series(…), parallel(…) or kofn(…)")
        self._inputs += 1
        if self._inputs > MAX_INPUTS:
            raise tokens.error(f"the diagram has more than {MAX_INPUTS:,} terms", at)
        tokens.advance()
        if depth > MAX_DEPTH:
            node = None
        elif kind == "name" and tokens.take("("):
            node = self._gate(tokens, word, at, depth)
        else:
            node = self._named(tokens, word if kind == "name" else word[1:-1], at, depth)
        if node is None or self._heights.get(node, 0) > MAX_DEPTH:
            raise tokens.error(f"the diagram is nested more than {MAX_DEPTH} deep", at)
        return node

    def _gate(self, tokens: _Tokens, word: str, at: int, depth: int) -> int:
        if (kind := word.lower()) not in _KINDS:
            hint = _hint(word, _KINDS, "use series, parallel or kofn")
            raise tokens.error(f"unknown function {_short(word)}; {hint}", at)
        k = 1
        if kind == "kofn":
            if not re.fullmatch(r"-?[0-9]{1,9}", tokens.word):
                raise tokens.expected("how many must work, as in kofn(2, a, b, c)")
            k = int(tokens.word)
            tokens.advance()
            if not tokens.take(","):
                raise tokens.expected("',' and the parts")
        inputs = [self._term(tokens, depth + 1)]
        while tokens.take(",") and tokens.word != ")":
            inputs.append(self._term(tokens, depth + 1))
        if not tokens.take(")"):
            raise tokens.expected("',' or ')'")
        n = len(inputs)
        if not 1 <= k <= n:
            raise tokens.error(f"kofn asks for {k} of {n}; k must be from 1 to {n}", at)
        self.gates.append(Gate(n if kind == "series" else k, tuple(inputs)))
        self._heights[-len(self.gates)] = 1 + max(self._heights.get(each, 0) for each in inputs)
        return -len(self.gates)

    def _named(self, tokens: _Tokens, name: str, at: int, depth: int) -> int:
        if name in self.known:
            if self.parts.setdefault(name, len(self.parts)) >= MAX_PARTS:
                raise tokens.error(f"the diagram has more than {MAX_PARTS:,} parts", at)
            return self.parts[name]
        if name not in self.blocks:
            hint = _hint(name, [*self.known, *self.blocks], "add it to [components]")
            raise tokens.error(f"unknown part {_short(name)}; {hint}", at)
        if name in self._open:
            loop = " → ".join(map(_short, [*self._open[self._open.index(name) :], name]))
            raise tokens.error(f"a block contains itself: {loop}", at)
        if name not in self._done:
            self._open.append(name)
            node = self._done[name] = self.whole(self.blocks[name], f"block {name!r}", depth + 1)
            self._open.pop()
            if node < 0 and not self.gates[~node].name:
                self.gates[~node] = self.gates[~node]._replace(name=name)
        return self._done[name]


def parse(text: str, known: Collection[str], blocks: Mapping[str, str] | None = None) -> Structure:
    """`known` names the parts, and `blocks` further expressions that may stand for a part."""
    for name in blocks or ():
        if name in known:
            raise InputError(f"{_short(name)} is both a component and a block")
    parser = _Parser(known, blocks or {})
    with deep():
        top = parser.whole(text, "structure", 0)
    n = len(parser.parts)
    gates = [
        gate._replace(inputs=tuple(node if node >= 0 else n + ~node for node in gate.inputs))
        for gate in parser.gates or [Gate(1, (top,))]
    ]
    return Structure(tuple(parser.parts), tuple(gates))
