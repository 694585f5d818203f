"""Sorts what a message has given into readings, repeats and refusals.

It also notes a *lockout*: a meter that is alive, and whose telegrams give no reading until an
operator acts. Nothing else would show it, since a meter that was never heard is not called silent.
"""

from vsmgw.formats.entries import NO_ENERGY_UNIT
from vsmgw.formats.result import KEY_CAUSES, Problem, Telegram
from vsmgw.gateway.lmn import replays
from vsmgw.gateway.lmn.meter_states import Sender
from vsmgw.gateway.lmn.recorder import Recorder
from vsmgw.gateway.lmn.replays import Novelty
from vsmgw.gateway.lmn.streams import MAX_PROBLEMS, Decoding
from vsmgw.gateway.lmn.timeline import Timeline
from vsmgw.gateway.metrics import Stats
from vsmgw.metering.series import is_counter
from vsmgw.mqtt.stamps import Stamp
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.journal import Commit, Lockout
from vsmgw.storage.meter_records import LASTING_COUNT

_FOREIGN = "foreign_meter"
_LOCKOUT_CAUSES = (*KEY_CAUSES, "unprotected", replays.REPLAYED)
# These also come between a sound meter's readings, so they count only before its first one.
_FIRST_LOCKOUT_CAUSES = ("empty", "unsupported", _FOREIGN)


class Screening:
    """Gives a message's new telegrams to the timeline, and its problems to the quarantine."""

    def __init__(
        self, view: SiteView, timeline: Timeline, recorder: Recorder, stats: Stats
    ) -> None:
        self._view = view
        self._timeline = timeline
        self._recorder = recorder
        self._stats = stats

    def add(
        self, sender: Sender, decoding: Decoding, telegrams: list[Telegram], commit: Commit
    ) -> int:
        """`telegrams` are those that are no resends. Returns how many of them were replays."""
        stamp = decoding.stamp
        replayed = []
        for telegram in telegrams:
            novelty = self._novelty(sender, telegram, stamp)
            if novelty is Novelty.REPEAT:
                self._stats.duplicated.value += 1
            elif novelty is Novelty.REPLAY:
                replayed.append(replays.problem_of(telegram))
            else:
                sender.state.lockout = None
                self._timeline.add_telegram(sender, telegram, commit, stamp)
                _note_energy_unit(sender, telegram, commit)
        for problem in decoding.decoded.problems + replayed[:MAX_PROBLEMS]:
            self._refuse(sender, decoding, problem, commit)
        return len(replayed)

    def _novelty(self, sender: Sender, telegram: Telegram, stamp: Stamp | None) -> Novelty:
        # Most meters have none, and need no state for it.
        if telegram.identity is None:
            return Novelty.NEW
        key_number = self._view.registry.meters[sender.meter].key_number
        heard = replays.heard_under(sender.state, key_number)
        # After one stamp from the future, every replay would pass for late.
        heard_us = min(self._recorder.heard_us(stamp), self._recorder.now_us)
        return replays.judge(heard, telegram, heard_us, may_be_late=stamp is not None)

    def _refuse(self, sender: Sender, decoding: Decoding, problem: Problem, commit: Commit) -> None:
        cause = problem.cause
        is_first = cause in _FIRST_LOCKOUT_CAUSES and not sender.state.seen_us
        is_evidence = False
        if is_first or cause in _LOCKOUT_CAUSES:
            is_evidence = self._note_lockout(sender, cause, commit)
        # A receiver hears a whole street, which would push all else out of the quarantine.
        if cause == _FOREIGN and not is_evidence:
            self._stats.refused.by_cause[cause] += 1
            detail = "frames with another radio id are counted, and not kept"
            self._recorder.warn_once("another meter heard", sender.meter, detail)
            return
        self._recorder.quarantine(sender, decoding.message.topic, problem, commit, decoding.stamp)

    def _note_lockout(self, sender: Sender, cause: str, commit: Commit) -> bool:
        """Returns whether this is among its first few telegrams, which show the cause."""
        earlier = sender.state.lockout
        count = earlier.count + 1 if earlier else 1
        # A neighbour's frame says less than one of the meter's own.
        if earlier and cause == _FOREIGN:
            cause = earlier.cause
        sender.state.lockout = Lockout(cause, count, self._recorder.now_us)
        if count > LASTING_COUNT:
            return False
        sender.save_state(commit)
        return True


def _note_energy_unit(sender: Sender, telegram: Telegram, commit: Commit) -> None:
    """A telegram with other values is stored without its energy, and would look sound."""
    state = sender.state
    is_wanted = any(NO_ENERGY_UNIT in warning for warning in telegram.warnings)
    if not is_wanted and not state.lacks_energy_unit:
        return
    values = telegram.reading.values
    is_lacking = not any(item.unit and is_counter(code) for code, item in values.items())
    if is_lacking != state.lacks_energy_unit:
        state.lacks_energy_unit = is_lacking
        sender.save_state(commit)
