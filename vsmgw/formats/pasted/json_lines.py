"""JSON readings in a log: behind a time, a topic or the name of a program."""

import re

from vsmgw.formats.pasted import logs
from vsmgw.formats.pasted.form import LineForm

_OBJECT = re.compile(rb'\{[ \t]*+"')
READING_KEY = re.compile(rb'"(?:values|Time|StatusSNS)"[ \t]*+:')
# Tasmota's other messages have a time too.
_OTHER_TOPIC = re.compile(rb"\b(?:STATE|RESULT|INFO\d|STATUS(?!8\b|10\b)\d*)\b")


class JsonLines(LineForm):
    """Keeps each line's object. Other lines become empty, so that line numbers stay true."""

    def read_line(self, line: bytes) -> list[bytes]:
        start = _OBJECT.search(line)
        if start is None or logs.is_comment(line) or not READING_KEY.search(line):
            return [b"\n"]
        if _OTHER_TOPIC.search(line, 0, start.start()):
            return [b"\n"]
        end = line.rfind(b"}") + 1 or len(line)
        return [line[start.start() : end] + b"\n"]
