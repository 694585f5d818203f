"""Writes what a message gave into a commit: a reading, or bad input for the quarantine."""

from collections.abc import Iterable

from vsmgw.formats.result import CURABLE_CAUSES, Problem
from vsmgw.gateway.lmn import lead_ins
from vsmgw.gateway.lmn.meter_states import Sender
from vsmgw.gateway.lmn.refusals import Refusals
from vsmgw.gateway.lmn.replays import REPLAYED
from vsmgw.gateway.metrics import Stats
from vsmgw.metering import body, serials, series, swap_baselines
from vsmgw.metering.continuity import CONTEXT_US
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import QUARTER_US, TOLERANCE_US, outdone_by
from vsmgw.metering.plausibility import EARLIEST_US, FLAGS, Finding, Judge, status_of_stranger
from vsmgw.metering.profiles import Sampled
from vsmgw.metering.times import format_time
from vsmgw.mqtt.stamps import Stamp
from vsmgw.service import logs
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import Meter
from vsmgw.storage.journal import Commit, MeterState, Rejected, WrongSerial
from vsmgw.storage.meter_records import ERASED, SAVE_EVERY_US
from vsmgw.storage.quarantine import DOUBTFUL_TIME

KEPT_PAYLOAD_BYTES = 4096
KEPT_TOPIC_CHARS = 200
_KEPT_DETAIL_CHARS = 300
# Nobody would read the same note in a gateway's own logs more often.
_NOTE_EVERY_US = 15 * 60 * 10**6
_MAX_REMEMBERED_WARNINGS = 50_000
# A clock that is further behind the last stamp has been set back.
_MAX_STAMP_LEAD_US = 10**6
# More than fit into a message.
_MAX_FRAMES_OF_STAMP = 20_000


class Recorder:
    """Judges each reading's plausibility, and adds it to the commit with all that goes with it."""

    def __init__(
        self, view: SiteView, sampled: Sampled, refusals: Refusals, stats: Stats, clock: Clock
    ) -> None:
        self._view = view
        # All other meters cost the hot path just one look into this.
        self._with_rules: dict[str, Meter] = {}
        self._follow_rules(view.registry.meters)
        view.on_change(lambda _: self._follow_rules(view.changes.meters))
        self._examine = Judge(view.site.config.gateway.power_limits.max_w).examine
        self._sampled = sampled
        self._refusals = refusals
        self._stats = stats
        self._clock = clock
        self.read_clock()
        self._last_stamp_us = 0
        # By meter and cause.
        self._noted_us: dict[tuple[str, str], int] = {}
        self._warned: set[int] = set()

    def _follow_rules(self, names: Iterable[str]) -> None:
        meters = self._view.registry.meters
        for name in names:
            meter = meters.get(name)
            if meter is not None and (meter.baseline_resets or meter.serial or meter.swaps):
                self._with_rules[name] = meter
            else:
                self._with_rules.pop(name, None)

    def read_clock(self) -> None:
        """Once for each turn, and not for each message."""
        self.now_us = self._clock.now_us()
        self._is_clock_doubtful = self._clock.is_doubtful()
        self._wants_witness = self._clock.wants_witness()

    def add_reading(self, sender: Sender, time_us: int, data: bytes, commit: Commit) -> None:
        """`data` is the reading's body. This is the hot path, so the usual case is all inline."""
        state = sender.state
        now_us = self.now_us
        # The host's own stamp is no witness of its clock.
        if self._wants_witness and time_us != state.stamped_us:
            self._clock.hear_meter(sender.meter, time_us)
        if sender.meter in self._with_rules:
            if not self._check_serial(sender, time_us, data):
                self._add_stranger(sender, time_us, data, commit)
                return
            meter = self._with_rules[sender.meter]
            if meter.swaps:
                swap_baselines.follow(state.history, meter.swaps[-1], time_us, data)
            if meter.baseline_resets not in (0, state.history.resets):
                self._reset_baselines(sender, time_us, commit)
        finding = self._examine(state.history, time_us, data, now_us)
        if finding is not None:
            self._add_unusual(sender, time_us, data, finding, commit)
            return
        entry = (sender.gateway, sender.meter, time_us, data)
        commit.entries.append(entry)

        from_us, to_us = sender.outdone_us
        if not (from_us <= time_us < to_us and data.startswith(sender.layout)):
            # It may be the reading that is nearest to a quarter-hour.
            sender.layout = data[: data.index(b"|") + 1]
            sender.outdone_us = outdone_by(time_us)
            commit.quarter_hour_entries.append(entry)
            if now_us - state.history.disturbed_us < CONTEXT_US:
                _revisit_earlier_periods(sender, time_us, commit)
            if state.punctuality.note(time_us, data):
                self._save(sender, commit)
            if sender.gateway in self._sampled:
                self._add_lead_in(sender, time_us, data, commit)
        elif sender.gateway in self._sampled:
            commit.sampled.append(entry)
            self._add_lead_in(sender, time_us, data, commit)

        if 0 <= now_us - state.saved_us < SAVE_EVERY_US:
            state.seen_us = now_us
        else:
            self._save(sender, commit)

    def _check_serial(self, sender: Sender, time_us: int, data: bytes) -> bool:
        """Whether the reading may be from the expected device. Keeps what the alarm needs."""
        seen = body.serial_of(data)
        if not seen:
            return True
        meter = self._with_rules[sender.meter]
        expected = serials.expected_at(meter.serial, meter.swaps, time_us)
        if expected and expected != seen and (expected, seen) != sender.fitting_serials:
            if not serials.same(expected, seen):
                sender.state.wrong_serial = WrongSerial(seen, time_us)
                return False
            sender.fitting_serials = (expected, seen)
        if sender.state.wrong_serial is not None:
            sender.state.wrong_serial = None
            # So that the state is saved along with this reading.
            sender.state.saved_us = 0
        return True

    def _add_stranger(self, sender: Sender, time_us: int, data: bytes, commit: Commit) -> None:
        """Another device's reading is kept, but touches neither the history nor the series."""
        status = status_of_stranger(time_us, self._clock.latest_us())
        if status == serials.WRONG_SERIAL:
            first_us, last_us = sender.state.strangers_us or (time_us, time_us)
            sender.state.strangers_us = (min(first_us, time_us), max(last_us, time_us))
        entry = (sender.gateway, sender.meter, time_us, body.with_status(data, status))
        commit.entries.append(entry)
        if sender.gateway in self._sampled:
            commit.sampled.append(entry)
        self._report_flag(sender, status, commit)
        self._save(sender, commit)

    def leaves_out_erased(self, sender: Sender, time_us: int) -> bool:
        """Whether input of this time has been erased. It is then counted, and not to be stored."""
        erasure = self._view.registry.erasure_of(sender.gateway)
        if erasure is None or not EARLIEST_US <= time_us < erasure.before_us:
            return False
        self._stats.erased.value += 1
        detail = f"its household's data before {format_time(erasure.before_us)} has been erased"
        self.warn_once("old reading not stored", sender.meter, detail)
        self._refusals.note(sender.meter, "messages", ERASED, sender.state.seen_us)
        return True

    def _add_lead_in(self, sender: Sender, time_us: int, data: bytes, commit: Commit) -> None:
        limit_us = self._sampled.get(sender.gateway)
        if limit_us and not sender.is_excluded(time_us):
            lead_ins.add(sender, time_us, data, limit_us, commit)

    def heard_us(self, stamp: Stamp | None) -> int:
        """When a message was read, or else when it arrived."""
        return self.now_us if stamp is None else stamp.read_us

    def add_stamped(self, sender: Sender, data: bytes, commit: Commit, stamp: Stamp | None) -> None:
        """A reading that has only the time of its client's stamp, or else the host's."""
        if stamp is None:
            time_us = self._stamp_us(sender.state)
        elif self.leaves_out_erased(sender, stamp.read_us):
            return
        else:
            # The frames of one message have one stamp.
            is_taken = 0 <= sender.state.stamped_us - stamp.read_us < _MAX_FRAMES_OF_STAMP
            time_us = sender.state.stamped_us + 1 if is_taken else stamp.read_us
            sender.state.stamped_us = time_us
        if self._is_doubtful(stamp):
            self.add_flagged(sender, time_us, data, "clock_doubtful", commit)
        else:
            self.add_reading(sender, time_us, data, commit)

    def _is_doubtful(self, stamp: Stamp | None) -> bool:
        return self._is_clock_doubtful if stamp is None else stamp.is_doubtful

    def add_flagged(
        self, sender: Sender, time_us: int, data: bytes, status: str, commit: Commit
    ) -> None:
        """A reading whose time is in doubt, so that its counters cannot be judged."""
        if sender.meter in self._with_rules:
            self._check_serial(sender, time_us, data)
        self._add_unusual(sender, time_us, data, Finding(status), commit)

    def _add_unusual(
        self, sender: Sender, time_us: int, data: bytes, finding: Finding, commit: Commit
    ) -> None:
        history = sender.state.history
        if finding.status == "clock_ahead":
            # It may be the host that is behind.
            finding = self._examine(history, time_us, data, self._clock.latest_us()) or Finding()
        if finding.status != "ok":
            data = body.with_status(data, finding.status, finding.implausible)
            history.note_flag(self.now_us, sender.state.seen_us)
            if not finding.status.startswith("clock_"):
                history.disturbed_us = self.now_us
            self._report_flag(sender, finding.status, commit)

        entry = (sender.gateway, sender.meter, time_us, data)
        commit.entries.append(entry)
        from_us, to_us = sender.outdone_us
        is_outdone = from_us <= time_us < to_us and data.startswith(sender.layout)
        if not is_outdone and series.counters_of(data):
            commit.quarter_hour_entries.append(entry)
            sender.state.punctuality.note(time_us, data)
        elif sender.gateway in self._sampled:
            commit.sampled.append(entry)
        self._add_lead_in(sender, time_us, data, commit)
        for code in finding.restarted:
            self._note_restart(sender, code, time_us, commit)
        self._save(sender, commit)
        # The next reading saves the state too, or `meter list` would take this one for the latest.
        sender.state.saved_us = 0

    def _note_restart(self, sender: Sender, code: str, time_us: int, commit: Commit) -> None:
        detail = f"{sender.meter}: {code}"
        commit.notes.append(Note(sender.gateway, "calibration", "counter restarted", detail))
        if series.is_counter(code):
            restart = (sender.gateway, sender.meter, time_us, series.restart_body(code))
            commit.quarter_hour_entries.append(restart)
            _revisit_earlier_periods(sender, time_us, commit)

    def _reset_baselines(self, sender: Sender, time_us: int, commit: Commit) -> None:
        """Carries out `vsmgw meter reset-baseline`, just before the reading with this time."""
        history = sender.state.history
        commit.notes.append(Note(sender.gateway, "calibration", "baseline reset", sender.meter))
        for column in history.counters:
            self._note_restart(sender, body.code_of(column), time_us, commit)
        history.forget_baselines()
        history.resets = self._with_rules[sender.meter].baseline_resets
        sender.save_state(commit)

    def _save(self, sender: Sender, commit: Commit) -> None:
        if not sender.state.seen_us:
            commit.notes.append(Note(sender.gateway, "calibration", "meter added", sender.meter))
        sender.state.seen_us = self.now_us
        sender.save_state(commit)

    def quarantine(
        self,
        sender: Sender,
        topic: bytes,
        problem: Problem,
        commit: Commit,
        stamp: Stamp | None = None,
    ) -> None:
        if stamp is not None and self.leaves_out_erased(sender, stamp.read_us):
            return
        cause = problem.cause
        topic_text = topic.decode()[:KEPT_TOPIC_CHARS]
        detail = problem.detail[:_KEPT_DETAIL_CHARS]
        if cause in (*CURABLE_CAUSES, REPLAYED) and self._is_doubtful(stamp):
            detail += DOUBTFUL_TIME
        self._stats.refused.by_cause[cause] += 1
        logs.warning(
            "quarantined", cause=cause, meter=sender.meter, topic=topic_text, detail=detail
        )
        self._add_notes(sender, "input refused", cause, commit)
        # A relay belongs to no gateway.
        if sender.gateway:
            self._refusals.note(sender.meter, "messages", cause, sender.state.seen_us)
        rejected = Rejected(
            received_us=self._clock.now_us() if stamp is None else stamp.read_us,
            gateway=sender.gateway,
            meter=sender.meter,
            topic=topic_text,
            cause=cause,
            detail=detail,
            payload=problem.data[:KEPT_PAYLOAD_BYTES],
        )
        commit.rejected.append(rejected)

    def warn_once(self, event: str, meter: str, detail: str) -> None:
        """Devices repeat the same flaw in every message."""
        key = hash((meter, detail))
        if key in self._warned:
            return
        if len(self._warned) >= _MAX_REMEMBERED_WARNINGS:
            self._warned.clear()
        self._warned.add(key)
        logs.warning(event, meter=meter, detail=detail)

    def _report_flag(self, sender: Sender, flag: str, commit: Commit) -> None:
        self._stats.flagged.by_cause[flag] += 1
        logs.warning("reading flagged", cause=flag, meter=sender.meter)
        self._add_notes(sender, "reading flagged", flag, commit)

    def _add_notes(self, sender: Sender, event: str, cause: str, commit: Commit) -> None:
        """For the gateway's own system log and calibration log."""
        since_last_us = self.now_us - self._noted_us.get((sender.meter, cause), 0)
        if 0 <= since_last_us < _NOTE_EVERY_US:
            return
        self._noted_us[sender.meter, cause] = self.now_us
        detail = f"{sender.meter}: {cause}"
        # A relay belongs to no gateway.
        if sender.gateway:
            commit.notes.append(Note(sender.gateway, "system", event, detail))
        if cause == "serial_changed":
            history = sender.state.history
            known = [history.serial, *(history.sub_serials or {}).values()]
            detail = f"{sender.meter} is now {', '.join(filter(None, known))}"
            commit.notes.append(Note(sender.gateway, "calibration", "meter swapped", detail))
        elif cause in FLAGS:
            commit.notes.append(Note(sender.gateway, "calibration", event, detail))

    def _stamp_us(self, state: MeterState) -> int:
        """The time of arrival. It rises, so that frames that arrive together stay distinct."""
        now_us = self.now_us
        if 0 <= self._last_stamp_us - now_us < _MAX_STAMP_LEAD_US:
            self._last_stamp_us += 1
        else:
            self._last_stamp_us = now_us
        # The replica that had the meter before may have a clock that is a little ahead of ours.
        if 0 <= state.stamped_us - self._last_stamp_us < TOLERANCE_US:
            state.stamped_us += 1
        else:
            state.stamped_us = self._last_stamp_us
        return state.stamped_us


def _revisit_earlier_periods(sender: Sender, time_us: int, commit: Commit) -> None:
    """After a disturbance, a new value may show that one before it was wrong. See continuity.py."""
    for earlier_us in range(time_us - CONTEXT_US, time_us, QUARTER_US):
        commit.sampled.append((sender.gateway, sender.meter, earlier_us, b""))
