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


def compare(seed):
    draw, turns = random.Random(seed), itertools.cycle(NAMES[:8])
    sharing = draw.choice([0, 0.3, 1])
    text, meaning = grow(
        draw,
        lambda: draw.choice(NAMES[:8]) if draw.random() < sharing else next(turns),
        draw.randint(2, 3),
    )
    structure = parse(text, NAMES[:8])
    n, split = len(structure.parts), decompose(structure)
    same = seed % 5 == 0
    q = np.array([0.1 if same else draw.choice([0.5, 0.01]) * draw.random() for _ in range(n)])
    failed = (np.arange(2**n)[:, None] >> np.arange(n) & 1).astype(bool)
    broken = ~meaning(dict(zip(structure.parts, ~failed.T, strict=True)))

    def down(q):
        return np.where(failed, q[..., None, :], 1 - q[..., None, :]).prod(-1) @ broken

    found = exact.solve(split, [Uncertain(each) for each in q], None)
    assert found.unavailability.value == pytest.approx(down(q), rel=1e-9, abs=0), text
    assert found.availability.value == pytest.approx(1 - down(q))
    one = np.eye(n, dtype=bool)
    birnbaum = down(np.where(one, 1, q)) - down(np.where(one, 0, q))
    gain = down(q) - down(np.where(one, q * q, q))
    expected = np.column_stack([birnbaum, birnbaum * q / down(q), gain])
    values = [[figure.value for figure in each] for each in found.importance]
    assert np.allclose(values, expected, rtol=1e-7, atol=1e-11), text

    sets = {state: np.flatnonzero(failed[state]).tolist() for state in np.flatnonzero(broken)}
    minimal = [s for state, s in sets.items() if not any(broken[state ^ 1 << p] for p in s)]
    assert sorted(s for s, _ in cut_sets(split, q, 1000).likeliest) == sorted(minimal), text
    few, chances = cut_sets(split, q, 3), sorted((q[s].prod() for s in minimal), reverse=True)
    assert few.total == len(minimal)
    assert [chance for _, chance in few.likeliest] == pytest.approx(chances[:3], rel=1e-9, abs=0)
    assert structure.single_points() == [structure.parts[s[0]] for s in minimal if len(s) == 1]

    costs = [1 if same else draw.choice([0, 0.1, 1, 2, 3.7]) for _ in range(n)]
    after = down(np.where(failed, q * q, q))
    target = 1 - max(1e-9, down(q) * 10 ** draw.uniform(-2, 0.1))
    prices = (failed @ costs)[after <= 1 - target]
    for work in (10**6, 0):
        choice = cheapest(split, q, costs, target, work)
        assert choice.reached == bool(len(prices)), text
        reached = after[sum(1 << part for part in choice.parts)]
        assert choice.unavailability == pytest.approx(reached, rel=1e-9, abs=0)
        assert choice.exact or not work
        if choice.reached:
            assert reached <= 1 - target
            assert not choice.exact or choice.cost == pytest.approx(prices.min()), text


def test_random_diagrams_agree_with_brute_force():
    for seed in range(80):
        compare(seed)


def test_the_comparison_catches_a_shared_part_taken_as_two(monkeypatch):
    def every_gate(structure):
        return set(range(len(structure.parts), structure.top + 1))

    monkeypatch.setattr(modules, "_independent", every_gate)
    with pytest.raises(AssertionError):
        for seed in range(20):
            compare(seed)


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
    draw, read = random.Random(1), 0
    pieces = [*"(),'\"#\n\0²-. ", "", "p1", "kofn(", "2", "9" * 30]
    for _ in range(1000):
        text = "series(p0, kofn(2, p1, 'p2', parallel(p0, p3)))"
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(text))
            text = text[:at] + draw.choice(pieces) + text[at + draw.randint(0, 3) :]
        try:
            read += bool(decompose(parse(text, NAMES[:4])))
        except InputError as error:
            assert "\n" not in str(error) and "column" in str(error)
    assert 0 < read < 1000
