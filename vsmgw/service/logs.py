"""Logs are JSON lines on stderr. A repeated event is counted instead of written."""

import json
import logging
import sys
import time
from typing import Any

from vsmgw.metering.times import format_time

# In each window, an event is written this often for each cause.
_BURST = 20
_WINDOW_S = 10.0
_logger = logging.getLogger("vsmgw")


class _JsonFormatter(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": format_time(int(record.created * 1e6)),
            "level": record.levelname.lower(),
            "service": self._service,
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class _Window:
    def __init__(self) -> None:
        self.start = time.monotonic()
        self.count = 0


_windows: dict[tuple[str, object], _Window] = {}


def configure(service: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonFormatter(service))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.raiseExceptions = False
    _logger.setLevel(logging.INFO)


def _log(level: int, event: str, fields: dict[str, Any]) -> None:
    key = (event, fields.get("cause"))
    window = _windows.get(key)
    if window is None or time.monotonic() - window.start > _WINDOW_S:
        if window is not None and window.count > _BURST:
            fields["left_out_before"] = window.count - _BURST
        window = _windows[key] = _Window()
    window.count += 1
    if window.count <= _BURST:
        _logger.log(level, event, extra={"fields": fields})


def info(event: str, **fields: Any) -> None:
    _log(logging.INFO, event, fields)


def warning(event: str, **fields: Any) -> None:
    _log(logging.WARNING, event, fields)


def error(event: str, **fields: Any) -> None:
    _log(logging.ERROR, event, fields)
