"""Figures as the summary and the report print them."""


def number(value: float | None, unit: str = "", digits: int = 1) -> str:
    return "–" if value is None else f"{value:,.{digits}f}{unit}"


def percent(share: float | None) -> str:
    return number(share and 100 * share, " %", 2)
