"""Gives each of a meter's readings a time of its own, since the stores keep one for each time.

Nearly every reading just keeps the time that it came with. The others are these:

| Case             | It is known by                       | The reading's time                     |
|------------------|--------------------------------------|----------------------------------------|
| No clock         | the reading having no time           | its arrival                            |
| A shared time    | the time of the reading before it,   | a microsecond after the last one that  |
|                  | with other values                    | shared it                              |
| A frozen clock   | a shared time that outlasts two      | its arrival                            |
|                  | waits of over a minute               |                                        |
| A clock set back | an earlier time and higher counters, | its own, plus 10 ms for each time that |
|                  | or an unset clock that starts anew   | the clock has gone back                |

Where a message has a stamp, the time at which it was read stands for its arrival.

A *run* is the readings that share one time. They may be parts of one measurement, or come from a
meter that is faster than its clock, or from a frozen clock. Only waiting tells which. One wait
proves nothing, because an outage may have cut a second's readings in two. So that no later value
is billed for an earlier time, a counter stands for a quarter-hour only with its first value in the
run, and what comes after one wait is flagged.

A *lap* is the stretch in which a clock that has gone back shows times that it has shown before.

A reading whose time was changed would not be recognised by the stores if it came again. So from a
meter's first run or lap on, it is *watched*: each of its readings leaves a digest (`resends`), and
saves its state. That ends after as many ordinary readings as a client may have in flight.

An unwatched meter's state is saved only now and then. If a host dies between the first two readings
of a first run, they keep their one time, and the concentrator reports a conflict.
"""

from vsmgw.formats.result import Telegram
from vsmgw.gateway.lmn import resends
from vsmgw.gateway.lmn.meter_states import Sender
from vsmgw.gateway.lmn.recorder import Recorder
from vsmgw.gateway.metrics import Stats
from vsmgw.metering import body
from vsmgw.metering.periods import MINUTE_US, SECOND_US, TOLERANCE_US
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.metering.reading import MAX_VALUES
from vsmgw.metering.series import is_counter
from vsmgw.metering.times import MAX_US
from vsmgw.mqtt.session import RECEIVE_MAXIMUM
from vsmgw.mqtt.stamps import Stamp
from vsmgw.storage.journal import Commit, MeterState, Run, Watch

# Longer than a clock without seconds shows one time.
_WAIT_US = 65 * SECOND_US
_WAITS_UNTIL_FROZEN = 2
# Leaves room for the runs within a lap. The shifts of all laps stay below a second.
_LAP_SHIFT_US = 10_000
_LAP_SHIFTS = 100
# Covers a wrong season. A time that lies further back is taken for a late reading's.
_MAX_SET_BACK_US = 120 * MINUTE_US
# In a counter's own unit. A larger rise is not use, but a glitch or another meter.
_MAX_RISE = 20_000


class Timeline:
    """Decides each reading's time, leaves resends out, and gives the rest to the recorder."""

    def __init__(self, recorder: Recorder, keeper: resends.DigestKeeper, stats: Stats) -> None:
        self._recorder = recorder
        self._keeper = keeper
        self._stats = stats

    def add_telegram(
        self, sender: Sender, telegram: Telegram, commit: Commit, stamp: Stamp | None = None
    ) -> None:
        for warning in telegram.warnings:
            self._recorder.warn_once("value left out or corrected", sender.meter, warning)
        self.add_body(sender, telegram.reading.time_us, body.pack(telegram.reading), commit, stamp)

    def add_body(
        self, sender: Sender, time_us: int | None, data: bytes, commit: Commit, stamp: Stamp | None
    ) -> None:
        """`time_us` is the meter's own time for the reading, if it gave one."""
        if time_us is not None:
            self.add_reading(sender, time_us, data, commit, stamp)
        elif stamp is None or stamp.is_doubtful or _may_repeat_lost_stamp(sender.state, stamp):
            self._recorder.add_stamped(sender, data, commit, stamp)
        else:
            # The client may have its time from this host, and so is no witness of its clock.
            sender.state.stamped_us = stamp.read_us
            # Its stamps may be too coarse to differ, as a meter's own times may.
            self.add_reading(sender, stamp.read_us, data, commit, stamp)

    def add_reading(
        self, sender: Sender, time_us: int, data: bytes, commit: Commit, stamp: Stamp | None = None
    ) -> None:
        """For a reading with a time. This is the hot path."""
        state = sender.state
        if EARLIEST_US < state.last_us < time_us and state.watch is None:
            state.last_us = time_us
            state.last_body = data
            self._recorder.add_reading(sender, time_us, data, commit)
        else:
            self._add_unusual(sender, time_us, data, commit, stamp)

    def _add_unusual(
        self, sender: Sender, time_us: int, data: bytes, commit: Commit, stamp: Stamp | None
    ) -> None:
        # An erasure clears the latest time, so a reading from before it always comes here.
        if self._recorder.leaves_out_erased(sender, time_us):
            return
        state = sender.state
        watch = state.watch or _watch_if_needed(state, time_us, data)
        if watch is None:
            # A first reading, a late one, or a resend that the stores will know.
            _note_latest(state, time_us, data)
            self._recorder.add_reading(sender, time_us, data, commit)
            return
        digest = resends.reading_digest(time_us, data)
        if state.watch is None:
            state.watch = watch
            if state.last_body:
                self._remember(sender, resends.reading_digest(state.last_us, state.last_body))
        if digest in state.digests:
            self._stats.duplicated.value += 1
            _note_latest(state, time_us, data)
            return
        self._remember(sender, digest)
        self._add_watched(sender, watch, time_us, data, commit, stamp)
        _note_latest(state, time_us, data)
        if watch.ordinary_readings >= RECEIVE_MAXIMUM:
            state.watch = None
        sender.save_state(commit)

    def _add_watched(
        self,
        sender: Sender,
        watch: Watch,
        time_us: int,
        data: bytes,
        commit: Commit,
        stamp: Stamp | None,
    ) -> None:
        state = sender.state
        run = watch.run
        if run is None or run.time_us != time_us:
            if time_us != state.last_us or not state.last_body:
                self._add_outside_run(sender, watch, time_us, data, commit)
                return
            first_us = time_us + _lap_shift_us(state, watch, time_us, state.last_body)
            run = Run(time_us, first_us, state.seen_us, _codes(state.last_body))
            watch.run = run
        watch.ordinary_readings = 0
        self._add_to_run(sender, run, data, commit, stamp)

    def _add_outside_run(
        self, sender: Sender, watch: Watch, time_us: int, data: bytes, commit: Commit
    ) -> None:
        state = sender.state
        if _begins_lap(state, time_us, data):
            _begin_lap(state, watch, time_us)
        shift_us = _lap_shift_us(state, watch, time_us, data)
        is_unset = time_us < EARLIEST_US
        if shift_us or is_unset:
            watch.ordinary_readings = 0
        else:
            watch.ordinary_readings += 1
        given_us = min(time_us + shift_us, MAX_US)
        if is_unset:
            sender.exclude_from_quarter_hours(given_us, data)
        self._recorder.add_reading(sender, given_us, data, commit)

    def _add_to_run(
        self, sender: Sender, run: Run, data: bytes, commit: Commit, stamp: Stamp | None
    ) -> None:
        recorder = self._recorder
        heard_us = recorder.heard_us(stamp)
        waited_us = heard_us - run.waiting_since_us
        if not 0 <= waited_us < _WAIT_US:
            run.waiting_since_us = heard_us
        if waited_us >= _WAIT_US:
            run.waits += 1
        if run.waits >= _WAITS_UNTIL_FROZEN:
            recorder.warn_once("clock frozen", sender.meter, "readings get their time of arrival")
            recorder.add_stamped(sender, data, commit, stamp)
            return
        run.given_us = min(run.given_us + 1, MAX_US)
        codes = _codes(data)
        repeats_counter = any(is_counter(code) for code in codes & run.codes)
        if repeats_counter or waited_us > TOLERANCE_US or run.time_us < EARLIEST_US:
            sender.exclude_from_quarter_hours(run.given_us, data)
        if run.waits:
            recorder.add_flagged(sender, run.given_us, data, "clock_frozen", commit)
        else:
            recorder.add_reading(sender, run.given_us, data, commit)
        if len(run.codes) < MAX_VALUES:
            run.codes |= codes

    def _remember(self, sender: Sender, digest: bytes) -> None:
        self._keeper.remember(sender.meter, sender.state, digest, self._recorder.now_us)


def _may_repeat_lost_stamp(state: MeterState, stamp: Stamp) -> bool:
    """A crash keeps a meter's latest stamp, but may lose the reading that would begin a run."""
    return state.last_us < stamp.read_us <= state.stamped_us


def _note_latest(state: MeterState, time_us: int, data: bytes) -> None:
    state.last_us = time_us
    state.last_body = data


def _watch_if_needed(state: MeterState, time_us: int, data: bytes) -> Watch | None:
    shares_time = bool(state.last_body) and time_us == state.last_us
    begins_run = shares_time and not body.same_values(state.last_body, data)
    is_needed = begins_run or time_us < EARLIEST_US or _begins_lap(state, time_us, data)
    return Watch() if is_needed else None


def _begins_lap(state: MeterState, time_us: int, data: bytes) -> bool:
    back_us = state.last_us - time_us
    if time_us < EARLIEST_US:
        return back_us > 0 or not state.last_body
    if not 0 < back_us <= _MAX_SET_BACK_US:
        return False
    # Around a glitch or a swap, an earlier reading that is sent again can have higher counters too.
    was_disturbed = abs(state.seen_us - state.history.disturbed_us) <= _MAX_SET_BACK_US
    # A lap's readings are flagged as well, but their resends are known by their digests.
    has_had_lap = state.watch is not None and bool(state.watch.before_lap)
    if was_disturbed and not has_had_lap:
        return False
    return _has_risen(state.last_body, data)


def _begin_lap(state: MeterState, watch: Watch, time_us: int) -> None:
    if time_us < EARLIEST_US:
        state.unset_laps += 1
        return
    state.laps += 1
    # The clock may go back again before the last lap has ended.
    is_in_lap = 0 <= watch.lap_end_us - state.last_us <= _MAX_SET_BACK_US
    if not is_in_lap:
        watch.lap_end_us = state.last_us
    watch.before_lap = state.last_body


def _lap_shift_us(state: MeterState, watch: Watch, time_us: int, data: bytes) -> int:
    """Zero for a reading that is in no lap. An unset clock's first lap has its times to itself."""
    if time_us < EARLIEST_US:
        return _LAP_SHIFT_US * (max(state.unset_laps - 1, 0) % _LAP_SHIFTS)
    is_in_range = 0 <= watch.lap_end_us - time_us <= _MAX_SET_BACK_US
    if is_in_range and watch.before_lap and _has_risen(watch.before_lap, data):
        return _LAP_SHIFT_US * (1 + (state.laps - 1) % (_LAP_SHIFTS - 1))
    return 0


def _has_risen(earlier: bytes, later: bytes) -> bool:
    """Whether their counters prove that `later` was taken later, and so is no resend."""
    before = body.unpack(0, earlier).values
    rises = [
        item.value - before[code].value
        for code, item in body.unpack(0, later).values.items()
        if is_counter(code) and code in before and before[code].value
    ]
    return any(rises) and all(0 <= rise <= _MAX_RISE for rise in rises)


def _codes(data: bytes) -> set[str]:
    layout, _, _ = data.partition(b"|")
    return {body.code_of(column) for column in layout.split(b",")}
