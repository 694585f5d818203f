"""Gathers a telegram's entries into a reading that keeps the model's limits."""

from vsmgw.formats.result import InvalidError, Telegram
from vsmgw.metering.reading import MAX_SERIAL_CHARS, MAX_VALUES, Reading, Value

# Enough to find a fault by, and too few to flood a log.
MAX_WARNINGS = 16
NO_ENERGY_UNIT = (
    "it has no unit: name it with --energy-unit, as in `vsmgw meter set` or `vsmgw decode`"
)


class Entries:
    """The values of one telegram while it is read, and warnings about those left out."""

    def __init__(self) -> None:
        self.values: dict[str, Value] = {}
        self.warnings: list[str] = []

    def warn(self, warning: str) -> None:
        if len(self.warnings) < MAX_WARNINGS:
            self.warnings.append(warning)

    def leave_out(self, code: str, reason: object) -> None:
        self.warn(f"{code} is left out: {reason}")

    def add(self, code: str, value: Value) -> None:
        kept = self.values.setdefault(code, value)
        if kept is value or kept == value:
            return
        if kept.time_us is not None and value.time_us not in (None, kept.time_us):
            # Some meters list a register once for each of the last hours.
            self.values[code] = max(kept, value, key=lambda each: each.time_us or 0)
        else:
            self.warn(f"{code} comes twice with different values: the first is kept")

    def telegram(self, frame: bytes, time_us: int | None, serial: str | None) -> Telegram:
        values = self.values
        if not values:
            hint = f" ({self.warnings[0]})" if self.warnings else ""
            raise InvalidError("empty", f"the telegram holds no value{hint}")
        if len(values) > MAX_VALUES:
            # Past billing periods, which have a *F, give way to present values.
            present_first = sorted(values, key=lambda code: "*" in code)
            values = {code: values[code] for code in present_first[:MAX_VALUES]}
            self.warnings.append(f"only {MAX_VALUES} of {len(self.values)} values are kept")
        serial = serial[:MAX_SERIAL_CHARS] if serial else None
        return Telegram(Reading(time_us, values, serial), frame, tuple(self.warnings))
