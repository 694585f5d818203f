"""Block diagrams against brute force, and the parser."""

import itertools
import math
import random

import numpy as np
import pytest

from vsmgw.errors import InputError
from vsmgw.planning.availability.model import exact, modules
from vsmgw.planning.availability.model.cuts import cut_sets
from vsmgw.planning.availability.model.duplicates import cheapest
from vsmgw.planning.availability.model.modules import decompose
from vsmgw.planning.availability.model.parser import parse
from vsmgw.planning.uncertainty import Uncertain

NAMES = [f"p{number}" for number in range(1200)]


def grow(draw, pick, depth):
    """An expression, and its meaning as a function that owes nothing to the parser."""
    if depth == 0 or draw.random() < 0.25:
        name = pick()
        return name, lambda up: up[name]
    inputs = [grow(draw, pick, depth - 1) for _ in range(draw.randint(2, 4))]
    k = draw.randint(1, len(inputs))
    head, k = draw.choice([("series(", len(inputs)), ("parallel(", 1), (f"kofn({k}, ", k)])
    text = head + ", ".join(text for text, _ in inputs) + ")"
    return text, lambda up: sum(works(up).astype(int) for _, works in inputs) >= k


class RandomDiagram:
    """A random diagram of up to eight parts, solved by listing every state of those parts."""

    def __init__(self, seed):
        self.draw = draw = random.Random(seed)
        turns = itertools.cycle(NAMES[:8])
        sharing = draw.choice([0, 0.3, 1])

        def pick():
            return draw.choice(NAMES[:8]) if draw.random() < sharing else next(turns)

        self.text, meaning = grow(draw, pick, draw.randint(2, 3))
        self.structure = parse(self.text, NAMES[:8])
        self.modules = decompose(self.structure)
        n = len(self.structure.parts)
        self.has_equal_parts = seed % 5 == 0
        if self.has_equal_parts:
            self.q = np.full(n, 0.1)
        else:
            self.q = np.array([draw.choice([0.5, 0.01]) * draw.random() for _ in range(n)])
        # In state s, part p has failed if bit p of s is set.
        self.failed = (np.arange(2**n)[:, None] >> np.arange(n) & 1).astype(bool)
        self.broken = ~meaning(dict(zip(self.structure.parts, ~self.failed.T, strict=True)))

    def down(self, q):
        """The system's unavailability, for each row of the parts' unavailabilities."""
        chances = np.where(self.failed, q[..., None, :], 1 - q[..., None, :]).prod(-1)
        return chances @ self.broken


def compare_figures(diagram):
    q = diagram.q
    down = diagram.down
    found = exact.solve(diagram.modules, [Uncertain(each) for each in q], None)
    assert found.unavailability.value == pytest.approx(down(q), rel=1e-9, abs=0), diagram.text
    assert found.availability.value == pytest.approx(1 - down(q))
    one = np.eye(len(q), dtype=bool)
    birnbaum = down(np.where(one, 1, q)) - down(np.where(one, 0, q))
    gain = down(q) - down(np.where(one, q * q, q))
    expected = np.column_stack([birnbaum, birnbaum * q / down(q), gain])
    values = [[figure.value for figure in each] for each in found.importance]
    assert np.allclose(values, expected, rtol=1e-7, atol=1e-11), diagram.text


def compare_cut_sets(diagram):
    q = diagram.q
    minimal = []
    for state in np.flatnonzero(diagram.broken):
        parts = np.flatnonzero(diagram.failed[state]).tolist()
        with_one_repaired = [state ^ (1 << part) for part in parts]
        if not diagram.broken[with_one_repaired].any():
            minimal.append(parts)
    every = cut_sets(diagram.modules, q, 1000).likeliest
    assert sorted(cut.parts for cut in every) == sorted(minimal), diagram.text
    few = cut_sets(diagram.modules, q, 3)
    chances = sorted((q[parts].prod() for parts in minimal), reverse=True)
    assert few.total == len(minimal)
    assert [cut.probability for cut in few.likeliest] == pytest.approx(chances[:3], rel=1e-9, abs=0)
    alone = [diagram.structure.parts[parts[0]] for parts in minimal if len(parts) == 1]
    assert diagram.structure.single_points() == alone


def compare_duplicates(diagram):
    q = diagram.q
    draw = diagram.draw
    costs = [1 if diagram.has_equal_parts else draw.choice([0, 0.1, 1, 2, 3.7]) for _ in q]
    # The same bits serve to list every choice of parts to duplicate.
    choices = diagram.failed
    after = diagram.down(np.where(choices, q * q, q))
    target = 1 - max(1e-9, diagram.down(q) * 10 ** draw.uniform(-2, 0.1))
    prices = (choices @ costs)[after <= 1 - target]
    for work in (10**6, 0):
        choice = cheapest(diagram.modules, q, costs, target, work)
        assert choice.reached == bool(len(prices)), diagram.text
        reached = after[sum(1 << part for part in choice.parts)]
        assert choice.unavailability == pytest.approx(reached, rel=1e-9, abs=0)
        assert choice.exact or not work
        if choice.reached:
            assert reached <= 1 - target
            assert not choice.exact or choice.cost == pytest.approx(prices.min()), diagram.text


COMPARISONS = [compare_figures, compare_cut_sets, compare_duplicates]


@pytest.mark.parametrize("compare", COMPARISONS)
def test_random_diagrams_agree_with_brute_force(compare):
    for seed in range(80):
        compare(RandomDiagram(seed))


@pytest.mark.parametrize("compare", COMPARISONS)
def test_the_comparison_catches_a_shared_part_taken_as_two(monkeypatch, compare):
    def every_gate(structure):
        return set(range(len(structure.parts), structure.top + 1))

    monkeypatch.setattr(modules, "_independent", every_gate)
    with pytest.raises(AssertionError):
        for seed in range(20):
            compare(RandomDiagram(seed))


def solved(text, q, blocks=None):
    structure = parse(text, set(NAMES), blocks)
    split = decompose(structure)
    return split, exact.solve(split, [Uncertain(q)] * len(structure.parts), None)


def test_a_tiny_unavailability_keeps_its_digits():
    _, found = solved("series(parallel(p0, p1, p2), parallel(p0, p1, p3))", 1e-6)
    assert found.unavailability.value == pytest.approx(2e-18 - 1e-24, rel=1e-12, abs=0)
    assert found.importance[2].birnbaum.value == pytest.approx(1e-12 - 1e-18, rel=1e-9, abs=0)


def test_a_large_vote_is_counted_and_not_listed():
    split, found = solved(f"kofn(180, {', '.join(NAMES[:200])})", 0.1)
    expected = sum(math.comb(200, j) * 0.1**j * 0.9 ** (200 - j) for j in range(21))
    assert found.availability.value == pytest.approx(expected)
    cuts = cut_sets(split, [0.1] * 200, 5)
    assert cuts.total == math.comb(200, 21) and len(cuts.likeliest) == 5
    assert cheapest(split, [0.1] * 200, [1] * 200, 0.99).exact


def test_deep_nesting_and_blocks_that_double():
    text = "p0"
    for at in range(1, 450):
        text = f"{'series' if at % 2 else 'parallel'}({text}, p{at % 300})"
    assert 0 < solved(text, 0.1)[1].availability.value < 1
    blocks = {f"b{at}": f"series(b{at + 1}, b{at + 1})" for at in range(100)} | {"b100": "p0"}
    assert solved("b0", 0.1, blocks)[1].availability.value == pytest.approx(0.9)


def test_racks_are_gathered_and_a_tangle_is_refused():
    servers = ", ".join(f"series(p{at % 20}, p{at})" for at in range(20, 80))
    decompose(parse(f"kofn(55, {servers})", NAMES), steps=5000)
    draw = random.Random(1)
    pairs = ", ".join("parallel({}, {})".format(*draw.sample(NAMES[:90], 2)) for _ in range(200))
    with pytest.raises(InputError, match="too many states"):
        decompose(parse(f"series({pairs})", NAMES), steps=5000)


def test_a_target_that_is_just_met_counts_as_met():
    assert cheapest(solved("p0", 0.1)[0], [0.1], [1], 0.99).reached


def test_comments_quotes_and_trailing_commas():
    structure = parse("Series( # both\n 'gw 1', zähler-2,\n) # end", ["gw 1", "zähler-2"])
    assert structure.parts == ("gw 1", "zähler-2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "column 1: expected a part"),
        ("series(p0,\n  P1)", "line 2, column 3: unknown part 'P1'; did you mean 'p1'"),
        ("paralel(p0)", "did you mean 'parallel'"),
        ("series(p0 p1)", "column 11: expected ',' or '\\)', but found 'p1'"),
        ("series(p0", "found the end"),
        ("series()", "expected a part"),
        ("p0)", "expected the end"),
        ("kofn(p0, p1)", "how many must work"),
        ("kofn(3, p0, p1)", "k must be from 1 to 2"),
        ("kofn(0, p0, p1)", "k must be from 1 to 2"),
        ("__import__('os')", "unknown function"),
        ("loop", "contains itself"),
        pytest.param("series(" * 9000, "nested more than", id="deep"),
        pytest.param("series(" + "p0," * 11_000, "more than 10,000 terms", id="long"),
        pytest.param(f"series({','.join(NAMES)})", "more than 1,000 parts", id="wide"),
    ],
)
def test_errors_give_the_place_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, set(NAMES), {"loop": "series(p0, loop)"})


def test_damaged_expressions_are_read_or_refused():
    draw = random.Random(1)
    read = 0
    pieces = [*"(),'\"#\n\0²-. ", "", "p1", "kofn(", "2", "9" * 30]
    for _ in range(1000):
        text = "series(p0, kofn(2, p1, 'p2', parallel(p0, p3)))"
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(text))
            text = text[:at] + draw.choice(pieces) + text[at + draw.randint(0, 3) :]
        try:
            assert decompose(parse(text, NAMES[:4]))
            read += 1
        except InputError as error:
            assert "\n" not in str(error) and "column" in str(error)
    assert 0 < read < 1000
