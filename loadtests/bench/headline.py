"""Puts figures into words, and picks those that open a report."""

from collections import defaultdict
from collections.abc import Sequence

from loadtests.bench.results import METRICS, Better, Figure, Latency, Results, number

MAX_TILES = 10
Tile = tuple[str, str]


def _amount(value: float, unit: str) -> str:
    separator = "" if unit in ("", "/s") else "\N{NO-BREAK SPACE}"
    return f"{number(value)}{separator}{unit}"


def _range(figure: Figure) -> str:
    """Empty if the rounds do not differ."""
    lowest = number(min(figure.samples))
    highest = number(max(figure.samples))
    return "" if lowest == highest else f"{lowest} to {highest}"


def median_over_range(figure: Figure, remark: str = "") -> str:
    """Two lines, of which a page sets the second small."""
    small_print = "; ".join(filter(None, (_range(figure), remark)))
    return f"{_amount(figure.median, figure.unit)}\n{small_print}"


def direction(metric: str) -> str:
    better = METRICS[metric].better
    return "" if better is Better.DEPENDS else f"{better.value} is better"


def label(item: Figure | Latency) -> str:
    return f"{item.case} (reference)" if item.reference else item.case


def terms_of(results: Results, ratio: Figure) -> str:
    """As in "700 µs against 243 µs, lower is better".

    They are the middle round's, since the two medians may lie on the other side of each other.
    """
    if ratio.terms is None:
        return ""
    metric, case, base = ratio.terms
    numerators = results.find(case, metric)
    denominators = results.find(base, metric)
    if numerators is None or denominators is None:
        return ""
    pairs = zip(numerators.samples, denominators.samples, strict=False)
    rounds = sorted((above / below, above, below) for above, below in pairs if below)
    _, above, below = rounds[len(rounds) // 2]
    text = f"{_amount(above, numerators.unit)} against {_amount(below, numerators.unit)}"
    return ", ".join(filter(None, (text, direction(metric))))


def _is_against_reference(results: Results, ratio: Figure) -> bool:
    base = ratio.terms and results.find(ratio.terms.base, ratio.terms.metric)
    return bool(base and base.reference)


def _case_tiles(figures: Sequence[Figure]) -> list[Tile]:
    """All figures of a single case, or else the first of each."""
    by_case = defaultdict(list)
    for each in figures:
        by_case[each.case].append(each)
    if len(by_case) > 1:
        figures = [group[0] for group in by_case.values()]
    return [(METRICS[each.metric].title, median_over_range(each, each.case)) for each in figures]


def tiles(results: Results) -> list[Tile]:
    """vsmgw's ratios, those to references first, and then its cases that are in no ratio."""
    own = [each for each in results.figures if not each.reference]
    ratios = [each for each in own if each.metric == "ratio"]
    ratios.sort(key=lambda each: not _is_against_reference(results, each))
    covered = {each.case for each in ratios}
    for ratio in ratios:
        if ratio.terms:
            covered |= {ratio.terms.case, ratio.terms.base}
    found = [(each.case, median_over_range(each, terms_of(results, each))) for each in ratios]
    found += _case_tiles([each for each in own if each.case not in covered])
    return found[:MAX_TILES]
