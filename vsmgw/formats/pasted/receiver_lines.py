"""The output of a radio receiver, rtl_wmbus or rtl_433, perhaps among a log's other lines."""

import re

from vsmgw.formats.pasted.form import LineForm

# Where a receiver's line with a frame begins.
RECEIVER_LINE = re.compile(rb'\b[TCS]1;[01];[01];|\{[^{}\r\n]{0,200}?"model" ?: ?"Wireless-MBus"')


class ReceiverLines(LineForm):
    """Passes on the lines with a frame. The decoder reads them, and says what is wrong with one."""

    def read_line(self, line: bytes) -> list[bytes]:
        start = RECEIVER_LINE.search(line)
        if start is None:
            return []
        return [line[start.start() :].decode("ascii", "ignore").encode() + b"\n"]
