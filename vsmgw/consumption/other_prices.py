"""What the site's gateways have prices for, so that a row without any can say so."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from vsmgw.metering.media import Medium
from vsmgw.metering.periods import Period
from vsmgw.protocol.tariffs import profiles_in
from vsmgw.storage.reader import StoreReader

# A site has few tariffs, and its oldest gateways show them.
_SAMPLED_GATEWAYS = 1000
_GATEWAYS_AT_ONCE = 200


class _Priced(NamedTuple):
    """What a profile with prices is for."""

    codes: tuple[str, ...]
    medium: Medium | None
    life: Period


class OtherPrices:
    """Reads the gateways' profiles when it is first asked. `gateways` has the oldest first."""

    def __init__(self, reader: StoreReader, gateways: Sequence[str]) -> None:
        self._reader = reader
        self._gateways = gateways

    def cover(self, code: str, medium: Medium | None, period: Period) -> bool:
        """Whether any gateway prices such a counter at some time of the period."""
        return any(
            code in each.codes
            and (medium is None or each.medium in (None, medium))
            and each.life.start_us < period.end_us
            and period.start_us < each.life.end_us
            for each in self._priced
        )

    @cached_property
    def _priced(self) -> set[_Priced]:
        found = set()
        sampled = 0
        for start in range(0, len(self._gateways), _GATEWAYS_AT_ONCE):
            stored = self._reader.tariffs(self._gateways[start : start + _GATEWAYS_AT_ONCE])
            for profile in (each for tariffs in stored for each in profiles_in(tariffs)):
                # One that names its meter says nothing about the others.
                if profile.is_priced and not profile.named_meter:
                    life = Period(profile.since_us, profile.until_us)
                    found.add(_Priced((*profile.obis, *profile.stand_ins), profile.medium, life))
            sampled += len(stored)
            if sampled >= _SAMPLED_GATEWAYS:
                break
        return found
