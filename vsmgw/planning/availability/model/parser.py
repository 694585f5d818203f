"""Reads `series(a, parallel(b, c), kofn(2, d, e, f))`, by recursive descent.

A term is a gate with terms as its inputs, or a name. A name stands for a part, or for a block: a
further expression, which is parsed once however often it is used. Nothing is ever evaluated.
"""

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
    deep_recursion,
)

_KINDS = ("series", "parallel", "kofn")
# Space and comments, then one token. The name of the group that matches is the token's kind.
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
    """Steps through one expression. `kind`, `word` and `position` describe the current token."""

    def __init__(self, text: str, place: str) -> None:
        self.text = text
        # What errors call this expression.
        self.place = place
        self._end = 0
        self.advance()

    def advance(self) -> None:
        found = _TOKEN.match(self.text, self._end)
        assert found and found.lastgroup
        self.kind: str = found.lastgroup
        self.word: str = found[self.kind]
        self.position, self._end = found.span(self.kind)

    def take(self, mark: str) -> bool:
        """Steps over the current token if it is this mark."""
        if self.word != mark:
            return False
        self.advance()
        return True

    def error(self, problem: str, position: int) -> InputError:
        line = self.text.count("\n", 0, position) + 1
        column = position - self.text.rfind("\n", 0, position)
        where = f"line {line}, column {column}" if "\n" in self.text else f"column {column}"
        return InputError(f"{self.place}, {where}: {problem}")

    def expected(self, what: str) -> InputError:
        found = "the end" if self.kind == "end" else _short(self.word)
        return self.error(f"expected {what}, but found {found}", self.position)


class _Parser:
    """Collects parts and gates. Until the parts are counted, gates are numbered -1, -2, …"""

    def __init__(self, known: Collection[str], blocks: Mapping[str, str]) -> None:
        self.known = known
        self.blocks = blocks
        self.parts: dict[str, int] = {}
        self.gates: list[Gate] = []
        self._block_nodes: dict[str, int] = {}
        # The blocks that are being parsed, the outermost first.
        self._open_blocks: list[str] = []
        # How deep each gate is nested inside. A block that is used again brings its height along.
        self._heights: dict[int, int] = {}
        self._terms = 0

    def whole(self, text: str, place: str, depth: int) -> int:
        tokens = _Tokens(text, place)
        node = self._term(tokens, depth)
        if tokens.kind != "end":
            raise tokens.expected("the end")
        return node

    def _term(self, tokens: _Tokens, depth: int) -> int:
        kind = tokens.kind
        word = tokens.word
        position = tokens.position
        if kind not in ("name", "quoted"):
            raise tokens.expected("a part, series(…), parallel(…) or kofn(…)")
        self._terms += 1
        if self._terms > MAX_INPUTS:
            raise tokens.error(f"the diagram has more than {MAX_INPUTS:,} terms", position)
        tokens.advance()
        if depth > MAX_DEPTH:
            node = None
        elif kind == "name" and tokens.take("("):
            node = self._gate(tokens, word, position, depth)
        else:
            node = self._named(tokens, word if kind == "name" else word[1:-1], position, depth)
        if node is None or self._heights.get(node, 0) > MAX_DEPTH:
            raise tokens.error(f"the diagram is nested more than {MAX_DEPTH} deep", position)
        return node

    def _gate(self, tokens: _Tokens, word: str, position: int, depth: int) -> int:
        kind = word.lower()
        if kind not in _KINDS:
            hint = _hint(word, _KINDS, "use series, parallel or kofn")
            raise tokens.error(f"unknown function {_short(word)}; {hint}", position)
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
            raise tokens.error(f"kofn asks for {k} of {n}; k must be from 1 to {n}", position)
        self.gates.append(Gate(n if kind == "series" else k, tuple(inputs)))
        node = -len(self.gates)
        self._heights[node] = 1 + max(self._heights.get(each, 0) for each in inputs)
        return node

    def _named(self, tokens: _Tokens, name: str, position: int, depth: int) -> int:
        if name in self.known:
            if self.parts.setdefault(name, len(self.parts)) >= MAX_PARTS:
                raise tokens.error(f"the diagram has more than {MAX_PARTS:,} parts", position)
            return self.parts[name]
        if name not in self.blocks:
            hint = _hint(name, [*self.known, *self.blocks], "add it to [components]")
            raise tokens.error(f"unknown part {_short(name)}; {hint}", position)
        if name in self._open_blocks:
            loop = [*self._open_blocks[self._open_blocks.index(name) :], name]
            chain = " → ".join(map(_short, loop))
            raise tokens.error(f"a block contains itself: {chain}", position)
        if name not in self._block_nodes:
            self._open_blocks.append(name)
            node = self.whole(self.blocks[name], f"block {name!r}", depth + 1)
            self._open_blocks.pop()
            self._block_nodes[name] = node
            if node < 0:
                index = _gate_index(node)
                gate = self.gates[index]
                self.gates[index] = gate._replace(name=gate.name or name)
        return self._block_nodes[name]


def _gate_index(node: int) -> int:
    return -node - 1


def parse(text: str, known: Collection[str], blocks: Mapping[str, str] | None = None) -> Structure:
    """`known` names the parts, and `blocks` further expressions that may stand for a part."""
    for name in blocks or ():
        if name in known:
            raise InputError(f"{_short(name)} is both a component and a block")
    parser = _Parser(known, blocks or {})
    with deep_recursion():
        top = parser.whole(text, "structure", 0)

    def renumbered(node: int) -> int:
        return node if node >= 0 else len(parser.parts) + _gate_index(node)

    # A diagram of one part gets a gate too, so that the top is always a gate.
    parsed = parser.gates or [Gate(1, (top,))]
    gates = [gate._replace(inputs=tuple(map(renumbered, gate.inputs))) for gate in parsed]
    return Structure(tuple(parser.parts), tuple(gates))
