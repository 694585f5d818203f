"""Reads the source for as long as the reader runs, and says what comes, or why nothing does."""

import time

from vsmgw.clients.reader.clock import ReaderClock
from vsmgw.clients.reader.console import Console
from vsmgw.clients.reader.flag import Flag
from vsmgw.clients.reader.framing import Frame, Framer
from vsmgw.clients.reader.intake import Intake
from vsmgw.clients.reader.line import LineControl
from vsmgw.clients.reader.sources import BreakError, Source
from vsmgw.formats.result import KEY_CAUSES
from vsmgw.metering.periods import MINUTE_US

# Longer than the gaps that an adapter or a network leaves in a frame.
PAUSE_S = 0.3
_REOPEN_S = 0.5
# When to say that nothing comes: at the start, and once something has come.
_FIRST_PATIENCE_S = 15
_LATER_PATIENCE_S = 120
_MAX_METER_CLOCK_ERROR_US = 5 * MINUTE_US
# Of the codes in a reading, the one to show.
_TELLING_CODES = ("1-0:1.8.0", "1-0:1.8.1")


class Listener:
    """Passes the source's bytes through the framer to the intake, and reopens it after a break."""

    def __init__(
        self,
        source: Source,
        control: LineControl,
        framer: Framer,
        intake: Intake,
        clock: ReaderClock,
        console: Console,
    ) -> None:
        self.bytes_read = 0
        self._source = source
        self._control = control
        self._framer = framer
        self._intake = intake
        self._clock = clock
        self._console = console
        # A frame's read time is when its last byte came.
        self._arrival = clock.now()
        self._announced: dict[str, str] = {}
        self._meters_with_odd_clock: set[str] = set()
        self._patience_s: float = _FIRST_PATIENCE_S
        self._understood = 0
        self._understood_at = time.monotonic()
        self._has_heard_bytes = False

    def run(self, stop: Flag) -> None:
        """Returns when it is stopped, or at the end of a pipe."""
        try:
            while not stop.is_set():
                self._read_until_break(stop)
            # The frame that the stop has cut off is not the meter's fault.
            self._pass_on([frame for frame in self._framer.end() if not frame.is_broken])
        except EOFError:
            self._pass_on(self._framer.end())
        finally:
            self._intake.release()

    def _read_until_break(self, stop: Flag) -> None:
        try:
            self._source.open()
            self._control.opened()
            self._read(stop)
            return
        except BreakError as error:
            trouble = str(error)
        finally:
            self._source.close()
        self._pass_on(self._framer.end())
        self._intake.release()
        if trouble:
            self._console.say_once("source", f"{trouble}. The reader keeps trying")
            self._understood_at = time.monotonic()
            stop.wait(_REOPEN_S)

    def _read(self, stop: Flag) -> None:
        self._console.say_once("start", f"listening to {self._source.name}")
        is_in_burst = False
        while not stop.is_set():
            self._control.act()
            data = self._source.read(PAUSE_S)
            if data:
                self._arrival = self._clock.now()
                self.bytes_read += len(data)
                self._has_heard_bytes = True
            if from_meter := self._control.hear(data):
                self._pass_on(self._framer.feed(from_meter))
            elif is_in_burst and not data:
                self._pause()
            is_in_burst = bool(data)
            self._intake.release_overdue()
            self._watch()

    def _pause(self) -> None:
        self._pass_on(self._framer.pause())
        if self._framer.is_inside_message():
            self._control.note_part()

    def _pass_on(self, frames: list[Frame]) -> None:
        for frame in frames:
            self._intake.take(frame, self._arrival)
            if not frame.is_broken:
                self._announce(frame)
                self._check_meter_clock(frame)
        if self._framer.understood() != self._understood:
            self._note_success()

    def _note_success(self) -> None:
        now = time.monotonic()
        # A meter that sends once an hour is not missed after two minutes again.
        usual_gap_s = now - self._understood_at if self._understood else 0
        self._patience_s = max(_LATER_PATIENCE_S, 0.9 * self._patience_s, 3 * usual_gap_s)
        self._understood = self._framer.understood()
        self._understood_at = now
        self._has_heard_bytes = False
        self._control.note_frame()
        self._console.resolve("source", f"frames come from {self._source.name} now")

    def _watch(self) -> None:
        if time.monotonic() - self._understood_at < self._patience_s:
            return
        source = self._source
        if self._has_heard_bytes:
            text = f"bytes come from {source.name}, but no whole frame. {source.noise_advice}"
        else:
            text = f"nothing comes from {source.name}. {source.silence_advice}"
        self._console.say_once("source", text)

    def _announce(self, frame: Frame) -> None:
        found = f"{frame.format.name} on {self._source.describe()}"
        if self._announced.get(frame.meter) != found:
            self._announced[frame.meter] = found
            self._console.say(f"{frame.meter}: found {found}: {_content_of(frame)}")

    def _check_meter_clock(self, frame: Frame) -> None:
        own_us = frame.reading.time_us if frame.reading else None
        if own_us is None or not self._source.is_live or frame.meter in self._meters_with_odd_clock:
            return
        read_us, is_doubtful = self._clock.time_to_send(self._arrival)
        if is_doubtful or abs(own_us - read_us) <= _MAX_METER_CLOCK_ERROR_US:
            return
        self._meters_with_odd_clock.add(frame.meter)
        minutes = round(abs(own_us - read_us) / MINUTE_US)
        direction = "after" if own_us > read_us else "before"
        self._console.say(
            f"{frame.meter}: a frame's own time is {minutes} minutes {direction} it was read, "
            "if a local time in it is Central European. For a meter in another zone, the gateway "
            "needs `vsmgw meter set --tz`, and for a wrong clock `--clock arrival`. "
            "The reader cannot see whether either is set"
        )


def _content_of(frame: Frame) -> str:
    if frame.problem is not None:
        if frame.problem.cause in KEY_CAUSES:
            return "it is encrypted, and goes to the gateway as it is"
        return f"it gives no reading here ({frame.problem.detail}), so the gateway decides"
    assert frame.reading is not None
    values = frame.reading.values
    parts = [f"serial {frame.reading.serial}"] if frame.reading.serial else []
    code = next((each for each in (*_TELLING_CODES, *values) if each in values), None)
    if code is not None:
        parts.append(f"{code} = {values[code].value:f} {values[code].unit or ''}".rstrip())
    return ", ".join(parts)
