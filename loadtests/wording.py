"""Figures as a campaign's summary and report print them."""

UNKNOWN = "–"


def number(value: float | None, unit: str = "", digits: int = 1) -> str:
    return UNKNOWN if value is None else f"{value:,.{digits}f}{unit}"


def percent(share: float | None) -> str:
    return UNKNOWN if share is None else number(100 * share, " %", 2)
