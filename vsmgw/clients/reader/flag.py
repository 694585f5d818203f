"""How a signal or another thread tells a loop to end."""

import select
import socket


class Flag:
    """Like `threading.Event`, but without its lock, so that a signal handler may set it."""

    def __init__(self) -> None:
        self._is_set = False
        self._waiting_end, self._setting_end = socket.socketpair()

    def set(self) -> None:
        self._is_set = True
        self._setting_end.close()

    def is_set(self) -> bool:
        return self._is_set

    def wait(self, timeout_s: float) -> bool:
        select.select([self._waiting_end], [], [], timeout_s)
        return self._is_set
