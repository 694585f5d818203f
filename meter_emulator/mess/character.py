"""What is odd about a meter for a whole run."""

from typing import NamedTuple


class Character(NamedTuple):
    """The default is a meter that does everything right."""

    has_incidents: bool = False
    has_serial: bool = True
    starts_badly: bool = False
    # JSON must have a time, so this applies only to the other formats.
    has_clock: bool = True
    resends: bool = False
    sends: bool = True


_ERRATIC = Character(has_incidents=True, resends=True)
_UNTIMED = Character(has_clock=False, resends=True)
# Eight characters and three formats, each dealt in turn, meet in every combination.
_CHARACTERS = (
    _ERRATIC._replace(has_serial=False, starts_badly=True),
    _ERRATIC,
    _ERRATIC._replace(starts_badly=True),
    Character(),
    _UNTIMED,
    _UNTIMED,
    Character(sends=False),
    _ERRATIC._replace(has_serial=False),
)


def character_at(position: int) -> Character:
    """By the meter's place in its site, so that a small site has every character."""
    return _CHARACTERS[position % len(_CHARACTERS)]
