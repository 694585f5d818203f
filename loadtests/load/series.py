"""The readings of one run of the generator. Each follows from the seed, its meter and its number.

A meter's readings are sent and acknowledged in order. So two counts per meter are the whole
record of a run, however long it is, and the checker works out what the store must hold.
"""

from collections.abc import Iterator, Sequence

from loadtests.load.meters.model import SAMPLES, MeterModel
from loadtests.load.schedule import Schedule
from vsmgw.metering.body import same_values
from vsmgw.metering.times import now_us


def has_values_of(expected: bytes, stored: bytes) -> bool:
    try:
        return same_values(expected, stored)
    except ValueError:
        return False


class Series:
    """What each meter sends and when, and how far it has got. Meters go by their index."""

    def __init__(
        self, meters: Sequence[tuple[str, str]], models: Sequence[MeterModel], schedule: Schedule
    ) -> None:
        """`meters` are (gateway, meter)."""
        self.meters = meters
        self.models = models
        self.schedule = schedule
        self.start_us = schedule.start_us
        self.sent = [0] * len(meters)
        self.acknowledged = [0] * len(meters)
        # When the wait for the last acks ended.
        self.drained_us: int | None = None

    @property
    def end_us(self) -> int:
        """Its readings are stored under earlier times, also those that a gateway has stamped."""
        due_us = self.schedule.due_us
        last_us = (due_us(meter, sent - 1) for meter, sent in enumerate(self.sent) if sent)
        return max(max(last_us, default=self.start_us), self.drained_us or now_us()) + 1

    def payload(self, meter: int, number: int) -> bytes:
        return self.models[meter].payload(number, self.schedule.due_us(meter, number))

    def body(self, meter: int, number: int) -> bytes:
        """What the store should hold."""
        return self.models[meter].body(number, self.schedule.due_us(meter, number))

    def number_of(self, meter: int, time_us: int, stored: bytes) -> int | None:
        """Which reading a stored one claims to be, if any. It need not have been sent."""
        model = self.models[meter]
        if not model.has_clock:
            return model.number_in(stored)
        number = self.schedule.count_before(meter, time_us)
        return number if self.schedule.due_us(meter, number) == time_us else None

    def numbers_like(self, meter: int, stored: bytes) -> Iterator[int]:
        """The sent readings that have these values, whatever their time."""
        model = self.models[meter]
        # Without a clock, its values are all that `number_of` went by.
        second = model.second_of(stored) if model.has_clock else None
        if second is None:
            return
        # The samples repeat within that second.
        first = self.schedule.count_before(meter, second * 1_000_000)
        end = min(self.sent[meter], self.schedule.count_before(meter, (second + 1) * 1_000_000))
        for number in range(first, min(end, first + SAMPLES)):
            if has_values_of(self.body(meter, number), stored):
                yield from range(number, end, SAMPLES)
                return
