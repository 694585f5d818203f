"""What a request asks of a page. A bad value is refused with its name."""

import re
from collections.abc import Collection, Mapping
from datetime import date
from urllib.parse import urlencode

from vsmgw.service.https import Refusal

_MAX_TEXT_CHARS = 200
FIRST_DAY = date(1900, 1, 1)
LAST_DAY = date(2999, 12, 31)


class Parameters:
    """The query and the variable parts of the path. An empty value counts as none."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self._values = values

    def text(self, name: str) -> str:
        text = self._values.get(name, "").strip()
        if len(text) > _MAX_TEXT_CHARS:
            raise Refusal(400, f"{name}: more than {_MAX_TEXT_CHARS} characters")
        return text.encode(errors="replace").decode()

    def choice(self, name: str, choices: Collection[str], default: str = "") -> str:
        text = self.text(name)
        if text and text not in choices:
            raise Refusal(400, f"{name}: choose from {', '.join(choices)}")
        return text or default

    def page_number(self) -> int:
        text = self.text("page") or "1"
        if not re.fullmatch(r"[1-9][0-9]{0,8}", text):
            raise Refusal(400, "page: not a whole number from 1 on")
        return int(text)

    def day(self, name: str) -> date | None:
        text = self.text(name)
        if not text:
            return None
        try:
            day = date.fromisoformat(text)
        except ValueError:
            raise Refusal(400, f"{name}: not a date like 2026-01-14") from None
        if not FIRST_DAY <= day <= LAST_DAY:
            raise Refusal(400, f"{name}: not in the years {FIRST_DAY.year} to {LAST_DAY.year}")
        return day


def link(path: str, values: Mapping[str, object]) -> str:
    """Without the empty values."""
    query = urlencode({name: value for name, value in values.items() if value})
    return f"{path}?{query}" if query else path
