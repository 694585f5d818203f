"""Kills a command at a chosen point, and gives a host an environment of its own.

The campaign installs this file as `sitecustomize`, so it works in any release of vsmgw, and may
import only the standard library.
"""

import json
import os
import signal
import sys
from typing import Any

# After how many changes to the outside world the process is killed.
KILL_VARIABLE = "VSMGW_KILL_AFTER_CHANGES"
# Variables, as a JSON object, that a host gets and the other services do not.
HOST_VARIABLE = "VSMGW_HOST_ENVIRONMENT"
_CHANGES = frozenset(("os.rename", "os.remove", "os.mkdir", "socket.connect", "sqlite3.connect"))


def _is_change(event: str, arguments: tuple[Any, ...]) -> bool:
    opens_to_write = event == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
    return (opens_to_write or event in _CHANGES) and "__pycache__" not in str(arguments[0])


def _kill_after(changes: int) -> None:
    """A timer would mostly strike while Python is still importing, where nothing can go wrong."""
    left = changes

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        nonlocal left
        # An event comes before its deed, so the one after the last change is the place to die.
        if left == 0 and event != "os.kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if _is_change(event, arguments):
            left -= 1

    sys.addaudithook(audit)


def _is_host() -> bool:
    words = sys.orig_argv
    return "vsmgw" in words and words[words.index("vsmgw") + 1 :][:1] == ["gateway"]


def _install() -> None:
    if changes := os.environ.pop(KILL_VARIABLE, None):
        _kill_after(int(changes))
    if HOST_VARIABLE in os.environ and _is_host():
        # LD_PRELOAD is read only when a program starts.
        variables = json.loads(os.environ.pop(HOST_VARIABLE))
        os.execve(sys.executable, sys.orig_argv, {**os.environ, **variables})


if __name__ == "sitecustomize":
    _install()
