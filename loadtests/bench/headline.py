"""Puts figures into words, and picks those that open a report."""

from collections import defaultdict

from loadtests.bench.results import METRICS, Better, Figure, Latency, Results, number
from vsmgw.report import Page

_MAX_TILES = 10
# More are easier to read as a table.
_MAX_RATIO_TILES = 4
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
    small_print = "; ".join(filter(None, (remark, _range(figure))))
    return f"{_amount(figure.median, figure.unit)}\n{small_print}"


def direction(metric: str) -> str:
    better = METRICS[metric].better
    return "" if better is Better.DEPENDS else f"{better.value} is better"


def label(item: Figure | Latency) -> str:
    return f"{item.case} (reference)" if item.reference else item.case


def _terms(results: Results, ratio: Figure) -> str:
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


def _ratios(results: Results) -> list[Figure]:
    """Those to references first."""
    ratios = [each for each in results.figures if each.metric == "ratio"]
    return sorted(ratios, key=lambda each: not _is_against_reference(results, each))


def _case_tiles(results: Results) -> list[Tile]:
    """Of vsmgw's cases that are in no ratio: all figures of a single one, or the first of each."""
    covered = set()
    for ratio in _ratios(results):
        covered.add(ratio.case)
        if ratio.terms:
            covered |= {ratio.terms.case, ratio.terms.base}
    by_case = defaultdict(list)
    for each in results.figures:
        if not each.reference and each.case not in covered:
            by_case[each.case].append(each)
    groups = list(by_case.values())
    figures = groups[0] if len(groups) == 1 else [group[0] for group in groups]
    if len({each.case for each in results.figures}) == 1:
        return [(METRICS[each.metric].title, median_over_range(each)) for each in figures]
    return [(each.case, median_over_range(each, METRICS[each.metric].title)) for each in figures]


def add_figures(report: Page, results: Results) -> None:
    ratios = _ratios(results)
    tiles = []
    if len(ratios) > _MAX_RATIO_TILES:
        rows = [
            (f"{label(each)}\n{_terms(results, each)}", median_over_range(each)) for each in ratios
        ]
        report.table(("Ratio", "Median"), rows, text_columns=1)
    else:
        tiles = [(label(each), median_over_range(each, _terms(results, each))) for each in ratios]
    tiles += _case_tiles(results)
    if tiles:
        report.tiles(tiles[:_MAX_TILES])
