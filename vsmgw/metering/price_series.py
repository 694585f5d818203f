"""A price for each quarter-hour, such as an exchange's day-ahead prices. A site has one copy."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Annotated

import msgspec

from vsmgw.metering import money
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.profiles import QUARTERS_A_DAY

VERSION = 1
NAME_PATTERN = r"[a-z0-9][a-z0-9_-]{0,39}"
_EMPTY_DAY = "," * (QUARTERS_A_DAY - 1)
_CELL = r"(?:-?[0-9]{1,20}(?:\.[0-9]{1,20})?)?"
_Day = Annotated[str, msgspec.Meta(pattern=rf"^{_CELL}(?:,{_CELL}){{95}}\Z")]


@lru_cache(maxsize=128)
def _prices_of(day: str) -> tuple[Decimal | None, ...]:
    return tuple(Decimal(cell) if cell else None for cell in day.split(","))


class PriceSeries(msgspec.Struct, frozen=True, gc=False):
    """Prices for one kWh. Its fields' names are stored keys."""

    version: int
    currency: str
    # By the day in UTC, counted from 1970: its 96 prices between commas. An unknown one is empty.
    days: dict[int, _Day]

    def price_at(self, time_us: int) -> Decimal | None:
        day, within_us = divmod(time_us, DAY_US)
        return _prices_of(self.days.get(day, _EMPTY_DAY))[within_us // QUARTER_US]

    def prices(self) -> Iterator[tuple[int, Decimal]]:
        """Each quarter-hour that has a price, in order."""
        for day in sorted(self.days):
            for index, price in enumerate(_prices_of(self.days[day])):
                if price is not None:
                    yield day * DAY_US + index * QUARTER_US, price

    def with_prices(self, prices: Mapping[int, Decimal]) -> "PriceSeries":
        """`prices` are by the start of their quarter-hour."""
        cells_by_day: dict[int, list[str]] = {}
        for quarter_us, price in prices.items():
            day, within_us = divmod(quarter_us, DAY_US)
            if day not in cells_by_day:
                cells_by_day[day] = self.days.get(day, _EMPTY_DAY).split(",")
            cells_by_day[day][within_us // QUARTER_US] = money.text(price)
        changed = {day: ",".join(cells) for day, cells in cells_by_day.items()}
        return PriceSeries(VERSION, self.currency, self.days | changed)


# A site's series, by name.
SeriesByName = Mapping[str, PriceSeries]
