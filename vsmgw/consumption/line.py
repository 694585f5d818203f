"""One counter's values in the order of time, kept in columns."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from math import inf
from operator import sub
from typing import TypeVar

from vsmgw.metering import series
from vsmgw.metering.periods import TOLERANCE_US

_Number = TypeVar("_Number", int, float)
# A total that a meter does not send is kept as its registers' numbers, with this between them.
PLUS = b"+"


@dataclass
class Line:
    """`numbers` are exact, and are parsed only where a period begins. `levels` only compare."""

    times_us: list[int] = field(default_factory=list)
    numbers: list[bytes] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)
    serials: list[str | None] = field(default_factory=list)
    # The times of the values before which the counter has restarted.
    restarts_us: set[int] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.times_us)

    def parts(self, index: int) -> list[Decimal]:
        return [Decimal(part.decode()) for part in self.numbers[index].split(PLUS)]

    def value(self, index: int) -> Decimal:
        number = self.numbers[index]
        return series.total(self.parts(index)) if PLUS in number else Decimal(number.decode())

    def has_same_parts(self, one: int, other: int) -> bool:
        """Whether both values are sums, and of as many registers."""
        return 0 < self.numbers[one].count(PLUS) == self.numbers[other].count(PLUS)

    def append(self, time_us: int, number: bytes, serial: str | None) -> None:
        self.times_us.append(time_us)
        self.numbers.append(number)
        self.levels.append(sum(map(float, number.split(PLUS))))
        self.serials.append(serial)

    def extend(self, later: "Line") -> None:
        self.times_us += later.times_us
        self.numbers += later.numbers
        self.levels += later.levels
        self.serials += later.serials
        self.restarts_us |= later.restarts_us

    def only(self, indexes: Iterable[int]) -> "Line":
        """`indexes` rise. A restart before a value that is left out passes to the next one."""
        indexes = list(indexes)
        if len(indexes) == len(self):
            return self
        times_us = [self.times_us[index] for index in indexes]
        restarts_us = {first_from(times_us, time_us) for time_us in self.restarts_us}
        return Line(
            times_us,
            [self.numbers[index] for index in indexes],
            [self.levels[index] for index in indexes],
            [self.serials[index] for index in indexes],
            {time_us for time_us in restarts_us if time_us is not None},
        )


def steps(column: Sequence[_Number]) -> list[_Number]:
    """From each to the next."""
    return list(map(sub, column[1:], column))


def first_from(times_us: Sequence[int], time_us: int) -> int | None:
    index = bisect_left(times_us, time_us)
    return times_us[index] if index < len(times_us) else None


def nearest(times_us: Sequence[int], time_us: int) -> int | None:
    """The index of the time that counts as this one, if one is within the tolerance."""
    after = bisect_left(times_us, time_us)
    before_us = time_us - times_us[after - 1] if after else inf
    after_us = times_us[after] - time_us if after < len(times_us) else inf
    if before_us <= after_us:
        return after - 1 if before_us <= TOLERANCE_US else None
    return after if after_us <= TOLERANCE_US else None
