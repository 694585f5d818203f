"""Tells a meter whose counters keep missing the 9 s around the quarter-hours.

Only quarter-hours in which it sends a counter are judged, so a meter that is punctual once an hour
is not at fault. It goes by the readings' own times, so history counts however fast it arrives.
"""

from collections.abc import Iterable

import msgspec

from vsmgw.metering import body, channels, series
from vsmgw.metering.history import History
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import QUARTER_US, TOLERANCE_US, quarter_of
from vsmgw.metering.profiles import Profile

_LASTING_MISSES = 4
# Halved, it is below that. So one punctual reading ends the alarm, and the next miss renews it.
_MOST_MISSES = 7
REMEDY = (
    "add `interpolate = true` to the profile, or let the meter send every 15 s "
    "(Tasmota: `TelePeriod 15`) or on the quarter-hour"
)


class Punctuality(msgspec.Struct, array_like=True, gc=False):
    """One meter's record. It is stored in the order of its fields."""

    # The latest quarter-hour that it has sent a counter for.
    quarter_us: int = 0
    misses: int = 0

    @property
    def keeps_missing(self) -> bool:
        return self.misses >= _LASTING_MISSES

    def note(self, time_us: int, data: bytes) -> bool:
        """Takes a reading's body. Returns whether `keeps_missing` has changed."""
        quarter_us = quarter_of(time_us)
        is_punctual = time_us - quarter_us <= TOLERANCE_US
        is_new = quarter_us > self.quarter_us
        if not (is_new or (is_punctual and self.misses)) or not series.has_counters(data):
            return False
        kept_missing = self.keeps_missing
        if is_punctual:
            self.misses //= 2
        else:
            # A miss of a meter that sends rarely counts double, or it would take hours to tell.
            is_rare = self.quarter_us > 0 and quarter_us - self.quarter_us > QUARTER_US
            self.misses = min(self.misses + (2 if is_rare else 1), _MOST_MISSES)
        self.quarter_us = max(self.quarter_us, quarter_us)
        return self.keeps_missing != kept_missing


def unbillable_under(
    profiles: Iterable[Profile],
    meter: str,
    medium: Medium | None,
    record: Punctuality,
    history: History,
) -> Profile | None:
    """One of its gateway's profiles that gets no values from a meter, because it keeps missing."""
    if not record.keeps_missing:
        return None
    sent = {body.code_of(column) for column in history.counters}
    channel = channels.stand_in(sent)
    for profile in profiles:
        is_strict = profile.for_billing and not profile.interpolation_us
        is_open = not profile.replaced and record.quarter_us <= profile.until_us
        if is_strict and is_open and profile.selects(meter, medium):
            codes = [channels.as_sent(code, channel) for code in profile.obis + profile.stand_ins]
            if any(series.codes_adding_up(sent, code) for code in codes):
                return profile
    return None
