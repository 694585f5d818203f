"""What the reader tells its operator."""

import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


class Console:
    """Writes lines to standard error. A trouble that lasts is said once."""

    def __init__(self) -> None:
        self._said: dict[str, set[str]] = {}

    def say(self, text: str) -> None:
        line = "".join(char if char.isprintable() else " " for char in text)
        # Reading goes on when nobody listens, or the log's disk is full.
        with suppress(OSError):
            sys.stderr.write(line + "\n")
            sys.stderr.flush()

    def say_once(self, subject: str, text: str) -> None:
        """Says each text once, until its subject is resolved."""
        said = self._said.setdefault(subject, set())
        if text not in said:
            said.add(text)
            self.say(text)

    def resolve(self, subject: str, text: str | None = None) -> None:
        """Says the text if there was trouble with this subject."""
        if self._said.pop(subject, None) and text:
            self.say(text)


@dataclass
class Counts:
    """What has become of the frames since the reader started. Each has one thread that adds."""

    # Whole frames by meter.
    read: Counter[str] = field(default_factory=Counter)
    broken: int = 0
    thinned: int = 0
    lost: int = 0
    spooled: int = 0
    delivered: int = 0
    quarantined: int = 0
    damaged: int = 0

    def __str__(self) -> str:
        usual = f"{counted(self.read.total(), 'frame')} read, {self.spooled} spooled"
        parts = [usual, f"{self.delivered} delivered"]
        unusual = {
            "quarantined at the gateway": self.quarantined,
            "broken": self.broken,
            "thinned out": self.thinned,
            "LOST for lack of room": self.lost,
            "damaged in the spool": self.damaged,
        }
        parts += [f"{count} {what}" for what, count in unusual.items() if count]
        return ", ".join(parts)
