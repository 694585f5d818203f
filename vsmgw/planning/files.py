"""What all plan files have in common: the version, and the keys for a part's rates."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from msgspec.structs import asdict

from vsmgw.errors import InputError
from vsmgw.tomlfile import Table

VERSION = 1
# From 4 µs to beyond any lifetime. Ratios and products of these stay well inside a float.
_MIN_HOURS = 1e-9
_MAX_HOURS = 1e12


class RatesTable(Table, frozen=True, kw_only=True):
    """The keys that say how a part fails and is repaired. What is typed wins over a log or fit."""

    mttf_h: float | None = None
    mttr_h: float | None = None
    # The same, as rates.
    failures_per_h: float | None = None
    repairs_per_h: float | None = None
    mttf_interval_h: tuple[float, float] | None = None
    mttr_interval_h: tuple[float, float] | None = None
    log: str | tuple[str, ...] | None = None
    component: str | None = None
    version: str | tuple[str, ...] = ()
    origin: Literal["real", "injected", "both"] | None = None
    cause: str | tuple[str, ...] = ()
    end: float | str | None = None
    fit: str | None = None
    when: Literal["now", "later"] | None = None
    # For a table or a fit that names no unit itself.
    unit: str | None = None

    @property
    def rate_keys(self) -> list[str]:
        """Those of the keys above that the file has set. A subclass's own keys do not count."""
        values = asdict(self)
        return [key for key in RatesTable.__struct_fields__ if values[key] not in (None, ())]


def check_hours(value: float, key: str) -> float:
    if not _MIN_HOURS <= value <= _MAX_HOURS:
        raise InputError(f"{key} must be a positive number from 1e-9 to 1e12, not {value:g}")
    return value


@contextmanager
def errors_about(subject: object) -> Iterator[None]:
    """Puts the name of a file or a part in front of each InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


@contextmanager
def errors_about_part(name: str) -> Iterator[None]:
    """The same for a part, which may also name a file that cannot be read."""
    with errors_about(name):
        try:
            yield
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None
