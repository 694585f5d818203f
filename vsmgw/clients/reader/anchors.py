"""Whose time holds, when the gateway, NTP and this machine's wall clock disagree.

A time is kept as its *offset* from the boot clock, which nobody can set. An *anchor* has *our*
time from one moment of a boot on. That is *proven* once the gateway and the wall clock have both
shown it. NTP's word is our time until the gateway's has been taken.

The first row that fits an answer of the gateway decides:

| The gateway's time                   | Our time becomes   | Doubtful                           |
|--------------------------------------|--------------------|------------------------------------|
| is the wall clock's, or the first    | the gateway's      | no                                 |
| is not ours, and NTP backs ours      | stays: a *dispute* | unless ours is proven              |
| is ours, but for drift               | the gateway's      | if NTP differs, and it is unproven |
| went back, to no time it had before  | stays: a *dispute* | unless ours is proven              |
| has made any other jump              | the gateway's      | until its next answer              |

A difference of under a minute raises no doubt. A gateway that went back is followed after an hour
of doubt.

Drift is spread over the frames between two anchors. A jump moves no frame that was read before it
showed. But nobody knows when it happened, so the frames since the last agreement are doubtful.
"""

from bisect import bisect_left
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from vsmgw.metering.periods import HOUR_US, MINUTE_US, SECOND_US

TOLERANCE_US = 2 * SECOND_US
# No crystal is off by more. A faster change of the offset is a jump.
_MAX_DRIFT = 200e-6
# A gateway without NTP is soon off by some seconds, which must not cost every bill.
_HARMLESS_US = MINUTE_US
# By then, a gateway that has started with a stale clock has been corrected.
_MAX_DISPUTE_US = HOUR_US


class Anchor(msgspec.Struct, frozen=True, kw_only=True):
    """Our time, from one moment of the boot on."""

    boot_us: int
    offset_us: int
    # The boot time at which a witness last showed this offset.
    agreed_us: int
    is_from_gateway: bool = False
    is_proven: bool = False
    is_doubtful: bool = False
    # Whether it differs from the anchor before it by more than drift.
    is_jump: bool = False


class Answer(NamedTuple):
    """The gateway's time, and how this machine's clock stood at that moment."""

    boot_us: int
    offset_us: int
    # How far a right time may be from it, given the round trip.
    margin_us: int
    wall_offset_us: int
    has_ntp: bool

    def shows(self, offset_us: int) -> bool:
        return abs(self.offset_us - offset_us) <= self.margin_us

    def shows_but_for_drift(self, anchor: Anchor) -> bool:
        drift_us = _MAX_DRIFT * max(self.boot_us - anchor.agreed_us, 0)
        return abs(self.offset_us - anchor.offset_us) <= self.margin_us + drift_us


class Offset(NamedTuple):
    offset_us: int
    is_doubtful: bool


def after_answer(anchors: list[Anchor], answer: Answer) -> list[Anchor]:
    """The table above."""
    if not anchors or answer.shows(answer.wall_offset_us):
        return _follow(anchors, answer, is_doubtful=False)
    ours = anchors[-1]
    ntp_error_us = abs(answer.wall_offset_us - ours.offset_us)
    is_backed = answer.has_ntp and ntp_error_us <= TOLERANCE_US
    if is_backed and not answer.shows(ours.offset_us):
        return _dispute(anchors, answer)
    if answer.shows_but_for_drift(ours):
        ntp_differs = answer.has_ntp and _is_harmful(ntp_error_us)
        return _follow(anchors, answer, is_doubtful=ntp_differs and not ours.is_proven)
    has_returned = any(each.is_from_gateway and answer.shows(each.offset_us) for each in anchors)
    has_lasted = ours.is_doubtful and answer.boot_us - ours.boot_us > _MAX_DISPUTE_US
    if answer.offset_us < ours.offset_us and not has_returned and not has_lasted:
        return _dispute(anchors, answer)
    return _follow(anchors, answer, is_doubtful=_is_harmful(answer.offset_us - ours.offset_us))


def after_ntp(anchors: list[Anchor], boot_us: int, offset_us: int) -> list[Anchor]:
    """NTP has set the wall clock to this offset."""
    anchor = Anchor(boot_us=boot_us, offset_us=offset_us, agreed_us=boot_us)
    if not anchors:
        return [anchor]
    ours = anchors[-1]
    if ours.is_from_gateway or abs(ours.offset_us - offset_us) <= TOLERANCE_US:
        return anchors
    return [*anchors, replace(anchor, is_jump=True, is_doubtful=ours.is_doubtful)]


def offset_at(anchors: list[Anchor], boot_us: int) -> Offset:
    """For a frame that was read at this boot time. There must be an anchor."""
    place = bisect_left(anchors, boot_us, key=lambda anchor: anchor.boot_us)
    before = anchors[max(place - 1, 0)]
    if place in (0, len(anchors)):
        return Offset(before.offset_us, before.is_doubtful)
    after = anchors[place]
    if after.is_jump:
        is_open = boot_us > before.agreed_us and _is_harmful(after.offset_us - before.offset_us)
        return Offset(before.offset_us, before.is_doubtful or is_open)
    change_us = after.offset_us - before.offset_us
    drift_us = change_us * (boot_us - before.boot_us) // (after.boot_us - before.boot_us)
    return Offset(before.offset_us + drift_us, before.is_doubtful)


def _is_harmful(difference_us: int) -> bool:
    return abs(difference_us) > _HARMLESS_US


def _follow(anchors: list[Anchor], answer: Answer, *, is_doubtful: bool) -> list[Anchor]:
    is_wall_right = answer.shows(answer.wall_offset_us)
    anchor = Anchor(
        boot_us=answer.boot_us,
        offset_us=answer.wall_offset_us if is_wall_right else answer.offset_us,
        agreed_us=answer.boot_us,
        is_from_gateway=True,
        is_proven=is_wall_right,
        is_doubtful=is_doubtful,
    )
    if not anchors:
        return [anchor]
    ours = anchors[-1]
    if not answer.shows_but_for_drift(ours):
        return [*anchors, replace(anchor, is_jump=True)]
    anchor = replace(anchor, is_proven=is_wall_right or ours.is_proven)
    if answer.shows(ours.offset_us) and is_doubtful == ours.is_doubtful:
        same = replace(anchor, boot_us=ours.boot_us, offset_us=ours.offset_us, is_jump=ours.is_jump)
        return [*anchors[:-1], same]
    return [*anchors, anchor]


def _dispute(anchors: list[Anchor], answer: Answer) -> list[Anchor]:
    ours = anchors[-1]
    if ours.is_proven or ours.is_doubtful or not _is_harmful(answer.offset_us - ours.offset_us):
        return anchors
    if not ours.is_from_gateway:
        # It is NTP's word against the gateway's for the earlier frames too.
        return [replace(each, is_doubtful=True) for each in anchors]
    return [*anchors, replace(ours, boot_us=answer.boot_us, is_doubtful=True, is_jump=False)]
