"""The results as plain text for a terminal."""

import textwrap

from vsmgw.analysis import wording
from vsmgw.reliability import Analysis, Answers
from vsmgw.report.wording import level

_WIDTH = 96


def summary(result: Analysis) -> str:
    unit = result.data.unit
    musa = wording.musa_okumoto(result)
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
                *(
                    f"{fit.model.title}: {wording.parameters(fit, intervals=True)}"
                    for fit in fitted
                ),
                *wording.missing_fits(result),
            ),
        ]
    parts.append(_answers(result.answers, unit, has_now=True))
    return "\n\n".join(filter(None, parts))


def given_summary(answers: Answers, unit: str) -> str:
    """For parameters that were given without data."""
    outlook = wording.outlook(answers, unit, has_now=False)
    opening = _wrap(wording.parameters(answers.fit), outlook)
    return f"{opening}\n\n{_answers(answers, unit, has_now=False)}"


def _answers(answers: Answers, unit: str, has_now: bool) -> str:
    fit = answers.fit
    title = f"Answers from {wording.label(fit)}"
    if fit.family:
        title += f", with {level(fit.confidence)} intervals ({fit.family.method})"
    table = _table(wording.moment_rows(answers, unit, has_now))
    return f"{title}\n{table}\n{_wrap(*wording.further_answers(answers, unit, has_now))}"


def _wrap(*paragraphs: str) -> str:
    return "\n".join(map(_fill, paragraphs))


def _fill(text: str) -> str:
    # Names from files must not steer the terminal.
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    # A no-break space keeps a percent sign with its number.
    text = text.replace(" %", "\xa0%")
    text = textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return text.replace("\xa0", " ")


def _table(table: wording.Rows) -> str:
    rows = [table.headers, *table.body]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
