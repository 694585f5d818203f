"""The rules that give a meter its state. The first that applies decides.

1. It is *revoked* if the registry says so.
2. It is *refused* if all that has come since its last reading was refused. One refusal is enough
   for a meter that gives no readings otherwise. A sound one needs several in a row.
3. It is *never seen* if no reading of it has arrived.
4. It is *silent* if none has arrived for `silent_after_s`.
5. It is *flagged* if its readings arrive, and cannot be billed.
6. Otherwise it is *ok*.
"""

from typing import NamedTuple

from vsmgw.fleet.meters.evidence import Evidence
from vsmgw.fleet.meters.model import State
from vsmgw.metering import body, punctuality, serials
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import format_second, format_time
from vsmgw.site.registry import Meter
from vsmgw.storage.meter_records import ERASED, LASTING_COUNT, Refusal

# Devices also publish other things between their readings.
_TOPIC_CAUSES = ("unknown_topic", "foreign_topic")
_FLAG_WORDS = {
    "all_zero": "all its values are zero",
    "counter_dropped": "a counter has dropped",
    "counter_jumped": "a counter has risen faster than it can",
    "clock_unset": "its clock is not set",
    "clock_ahead": "its clock is ahead",
    "clock_frozen": "its clock stands still",
    "clock_doubtful": "the time of its reading is in doubt",
    "serial_changed": "its serial number has changed",
    "wrong_serial": "its latest reading came while another serial was expected",
}
_CONNECTION_WORDS = {
    "revoked": "it shows a certificate or password that was replaced",
    "expired": "its certificate has ended",
    "other_host": "it calls a host that does not serve its gateway",
    "bad_password": "the password is wrong",
    "locked_out": "there were too many wrong passwords",
}


class Verdict(NamedTuple):
    """A state, and why."""

    state: State
    reason: str = ""
    # See `MeterOverview.trouble_since_us`.
    since_us: int | None = None


REVOKED = Verdict(State.REVOKED, "it was revoked")


def latest_refusal(evidence: Evidence) -> Refusal | None:
    """What has been refused since the meter's last reading."""
    candidates = list(evidence.refusals)
    # It is committed with its telegram, and so is known a moment sooner.
    if lockout := evidence.state.lockout:
        at_us = lockout.latest_us
        candidates.append(Refusal("messages", lockout.cause, lockout.count, at_us, at_us))
    later = [each for each in candidates if each.latest_us >= evidence.seen_us]
    return max(later, key=lambda each: each.latest_us, default=None)


def judge(meter: Meter, evidence: Evidence, now_us: int, silent_after_us: int) -> Verdict:
    if meter.cert.revoked:
        return REVOKED
    is_sending = evidence.seen_us > 0 and now_us - evidence.seen_us <= silent_after_us
    refusal = latest_refusal(evidence)
    if refusal is not None:
        is_recent = now_us - refusal.latest_us <= silent_after_us
        is_all_that_comes = not evidence.seen_us or (is_recent and not is_sending)
        if is_all_that_comes or _is_lasting(refusal):
            since_us = max(refusal.first_us, evidence.seen_us)
            return Verdict(State.REFUSED, _refusal_words(refusal), since_us)
    if not is_sending:
        return _without_readings(meter, evidence, now_us)
    return _flagged(meter, evidence) or Verdict(State.OK)


def _is_lasting(refusal: Refusal) -> bool:
    return refusal.count >= LASTING_COUNT and refusal.cause not in _TOPIC_CAUSES


def _refusal_words(refusal: Refusal) -> str:
    cause = refusal.cause
    if cause == ERASED:
        return f"its readings bear a time that has been erased ({cause}); check its clock"
    if refusal.what == "messages":
        return f"its messages are refused ({cause}); see `vsmgw quarantine`"
    if cause in _CONNECTION_WORDS:
        return f"its connections are refused: {_CONNECTION_WORDS[cause]} ({cause})"
    return f"its connections are refused ({cause})"


def _without_readings(meter: Meter, evidence: Evidence, now_us: int) -> Verdict:
    if evidence.seen_us:
        state = State.SILENT
        reason = f"no reading has come since {format_second(evidence.seen_us)}"
    elif evidence.shown_end_s is not None:
        state = State.NEVER_SEEN
        reason = "it has connected, but has sent no reading"
    else:
        state = State.NEVER_SEEN
        reason = "no reading has come yet"
    # A handshake with such a certificate fails before the host learns whose it is.
    end_us = (evidence.shown_end_s or meter.cert.expires_s) * SECOND_US
    if end_us < now_us and meter.password is None:
        reason += f", and its certificate ended at {format_time(end_us)}"
    return Verdict(state, reason)


def _flagged(meter: Meter, evidence: Evidence) -> Verdict | None:
    state = evidence.state
    wrong = state.wrong_serial
    if wrong and not serials.is_expected(meter.serial, meter.swaps, wrong.serial, wrong.time_us):
        expected = serials.expected_at(meter.serial, meter.swaps, wrong.time_us)
        reason = f"it sends the serial {wrong.serial}, and {expected} is expected (wrong_serial)"
        return Verdict(State.FLAGGED, reason)
    run_since_us = state.history.flagged_since_us
    if status := _latest_flag(evidence):
        reason = f"{_FLAG_WORDS.get(status, 'its latest reading is flagged')} ({status})"
        # Another device's readings are no part of the meter's history.
        is_in_history = status != "wrong_serial" and run_since_us > 0
        return Verdict(State.FLAGGED, reason, run_since_us if is_in_history else evidence.seen_us)
    if state.history.is_stuck(evidence.seen_us):
        since = format_second(run_since_us)
        reason = f"its readings keep being flagged, since {since}; see `vsmgw export`"
        return Verdict(State.FLAGGED, reason, run_since_us)
    if state.history.flagged_us >= evidence.seen_us:
        reason = "its latest reading is flagged; see `vsmgw export`"
        return Verdict(State.FLAGGED, reason, run_since_us)
    if state.lacks_energy_unit and meter.energy_unit is None:
        reason = "it sends energy without a unit; see `vsmgw meter set --energy-unit`"
        return Verdict(State.FLAGGED, reason)
    if profile := evidence.unpunctual_for:
        reason = f"it keeps missing the quarter-hours that {profile} bills by; {punctuality.REMEDY}"
        return Verdict(State.FLAGGED, reason)
    return None


def _latest_flag(evidence: Evidence) -> str | None:
    """The status of its latest reading, or of its latest with a counter, unless both are ok."""
    for sample in (evidence.latest, evidence.latest_with_counter):
        if sample is None:
            continue
        time_us, data = sample
        # Few readings have a status, and looking is much quicker than unpacking.
        if b'"status":' in data:
            return body.unpack(time_us, data).status
    return None
