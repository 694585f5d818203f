"""The results as plain text for a terminal."""

import textwrap

from vsmgw.analysis import wording
from vsmgw.reliability import Analysis, Answers

_WIDTH = 96


def summary(result: Analysis) -> str:
    unit, musa = result.data.unit, wording.musa_okumoto(result)
    outlook = wording.outlook(result.answers, unit)
    ranges = wording.ranges(result)
    parts = [
        _wrap(wording.overview(result), *result.data.notes),
        _wrap(wording.trend(result), wording.choice(result), outlook, ranges),
        _wrap(*(f"Warning: {warning}" for warning in result.warnings)),
    ]
    if musa.curve:
        title = f"Musa-Okumoto, by {wording.METHODS[musa.method]}"
        parts.append(f"{title}\n{_table(wording.parameter_rows(musa))}")
    if result.data.n:
        fitted = [fit for fit in result.fits.values() if fit.curve and fit is not musa]
        parts += [
            f"Models, by {wording.METHODS[result.method]}\n{_table(wording.model_rows(result))}",
            _wrap(
                *(f"{fit.model.title}: {wording.parameters(fit, True)}" for fit in fitted),
                *wording.missing_fits(result),
            ),
        ]
    parts.append(_answers(result.answers, unit, True))
    return "\n\n".join(filter(None, parts))


def given_summary(answers: Answers, unit: str) -> str:
    """For parameters that were given without data."""
    opening = _wrap(wording.parameters(answers.fit), wording.outlook(answers, unit, False))
    return f"{opening}\n\n{_answers(answers, unit, False)}"


def _answers(answers: Answers, unit: str, has_now: bool) -> str:
    fit = answers.fit
    title = f"Answers from {wording.label(fit)}"
    if fit.family:
        title += f", with {wording.level(fit.confidence)} intervals ({fit.family.method})"
    table = _table(wording.moment_rows(answers, unit, has_now))
    return f"{title}\n{table}\n{_wrap(*wording.further_answers(answers, unit, has_now))}"


def _wrap(*paragraphs: str) -> str:
    # Names from files must not steer the terminal.
    plain = ("".join(c if c.isprintable() else " " for c in text) for text in paragraphs)
    # A no-break space keeps a percent sign with its number.
    return "\n".join(
        textwrap.fill(
            text.replace(" %", "\xa0%"), _WIDTH, subsequent_indent="  ", break_on_hyphens=False
        ).replace("\xa0", " ")
        for text in plain
    )


def _table(table: wording.Rows) -> str:
    rows = [table[0], *table[1]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
