"""A pseudo-terminal that stands in for the cable from a meter.

We hold the master end, and a listener opens the other through a symbolic link. The kernel reports
a hang-up on our end for as long as nobody has the other open, which is how we know of a listener.
It keeps unread bytes for the next listener, and discards them when our end closes. A cable does
the opposite on both counts, so we discard them when a listener leaves, and wait before we close.
"""

import os
import re
import select
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vsmgw.errors import InputError

# A listener that takes no byte for this long is not listening.
PATIENCE_S = 2.0
# Some frames end only where the line falls silent, so the last one needs silence after it.
_LAST_SILENCE_S = 0.5
_TICK_S = 0.02
_PSEUDO_TERMINAL = re.compile(r"/dev/(pts/|ttys)\d+")


class SerialLine:
    """The meter's end of a pseudo-terminal, and the link at `path` to the other end."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # Before a new terminal can take the name that the old link points to.
        _remove_stale_link(path)
        self._plug_in()
        self._had_listener = False
        self._is_stalled = False

    def _plug_in(self) -> None:
        master, other_end = os.openpty()
        try:
            tty.setraw(other_end)
            device = os.ttyname(other_end)
            self._path.symlink_to(device)
        except OSError as error:
            os.close(master)
            raise InputError(f"cannot make the link {self._path}: {error.strerror}") from None
        finally:
            os.close(other_end)
        os.set_blocking(master, False)
        self._master = master
        self._device = device

    def _unplug(self) -> None:
        with suppress(OSError):
            if str(self._path.readlink()) == self._device:
                self._path.unlink()
        os.close(self._master)

    def has_listener(self) -> bool:
        """Also tidies up after a listener, so call it often."""
        events = _events(self._master)
        if events & select.POLLIN:
            # A meter that pushes ignores requests.
            with suppress(OSError):
                os.read(self._master, 1 << 16)
        is_heard = not events & select.POLLHUP
        if self._had_listener and not is_heard:
            self._discard_unread()
        self._had_listener = is_heard
        return is_heard

    def _discard_unread(self) -> None:
        self._is_stalled = False
        try:
            with self._other_end() as other_end:
                termios.tcflush(other_end, termios.TCIFLUSH)
        except OSError:
            # The listener left it locked for itself, and nobody could open it again.
            self._unplug()
            self._plug_in()

    def send(self, data: bytes) -> bool:
        """Whether a listener got all of it. It goes as fast as the listener reads."""
        progress_at = time.monotonic()
        while self.has_listener():
            try:
                written = os.write(self._master, data)
            except BlockingIOError:
                if self._is_stalled or time.monotonic() - progress_at > PATIENCE_S:
                    self._is_stalled = True
                    return False
                select.select([], [self._master], [], _TICK_S)
                continue
            self._is_stalled = False
            progress_at = time.monotonic()
            data = data[written:]
            if not data:
                return True
        return False

    def drain(self, timeout_s: float) -> None:
        """Waits until the listener has read what was sent."""
        deadline = time.monotonic() + timeout_s
        while self.has_listener() and self._may_have_unread() and time.monotonic() < deadline:
            time.sleep(_TICK_S)
        if self.has_listener():
            time.sleep(_LAST_SILENCE_S)

    def _may_have_unread(self) -> bool:
        try:
            with self._other_end() as other_end:
                return bool(_events(other_end) & select.POLLIN)
        except OSError:
            return True

    @contextmanager
    def _other_end(self) -> Iterator[int]:
        descriptor = os.open(self._device, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def close(self) -> None:
        self._unplug()


def _events(descriptor: int) -> int:
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    return next((events for _, events in poll.poll(0)), 0)


def _remove_stale_link(path: Path) -> None:
    """A run that was killed leaves a link to a terminal that is gone. Anything else stays."""
    if path.is_symlink() and not path.exists() and _PSEUDO_TERMINAL.fullmatch(str(path.readlink())):
        path.unlink()
    elif os.path.lexists(path):
        raise InputError(f"--pty would overwrite {path}: remove it, or choose another path")
