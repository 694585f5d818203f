"""Decides by its topic what a message is, and has it decoded and recorded.

meters/<id>/<a format's topic>   decoded in that format
meters/<another id>/...          refused, unless a relay speaks for that meter
anything else                    decoded if the meter is a reader with firmware, or refused
"""

from vsmgw.formats import FORMATS, firmware
from vsmgw.formats.format import Format
from vsmgw.formats.json.reading import to_body
from vsmgw.formats.result import InvalidError, Problem
from vsmgw.gateway.lmn import resends, retained
from vsmgw.gateway.lmn.contexts import MeterContexts
from vsmgw.gateway.lmn.meter_states import MeterStates, Sender
from vsmgw.gateway.lmn.plain_frames import PlainFrames
from vsmgw.gateway.lmn.recorder import KEPT_TOPIC_CHARS, Recorder
from vsmgw.gateway.lmn.screening import Screening
from vsmgw.gateway.lmn.streams import Decoding, StampedDecoding, StreamDecoding
from vsmgw.gateway.lmn.timeline import Timeline
from vsmgw.gateway.metrics import Stats
from vsmgw.metering.profiles import Sampled
from vsmgw.mqtt import stamps
from vsmgw.mqtt.packets import Reason
from vsmgw.mqtt.session import Publish
from vsmgw.service.clock import SYSTEM_CLOCK, Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.journal import Commit

_FORMATS_BY_TOPIC = {each.topic.encode(): each for each in FORMATS}


class Intake:
    """Turns a meter's messages into journal entries, or into quarantine with a cause."""

    def __init__(
        self,
        view: SiteView,
        meters: MeterStates,
        sampled: Sampled,
        stats: Stats,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self.meters = meters
        self._view = view
        self._stats = stats
        self._contexts = MeterContexts(view)
        self._recorder = Recorder(view, sampled, meters.refusals, stats, clock)
        self._keeper = resends.DigestKeeper(meters.items())
        self._timeline = Timeline(self._recorder, self._keeper, stats)
        self._plain_frames = PlainFrames(view, self._timeline, self._recorder, self._keeper)
        self._screening = Screening(view, self._timeline, self._recorder, stats)

    def begin_turn(self) -> None:
        """The messages of one turn count as arriving at the same time."""
        self._recorder.read_clock()
        self._plain_frames.begin_turn()

    def take(self, sender: Sender, message: Publish, commit: Commit) -> Reason | Decoding | None:
        """Adds the message to the commit, and returns None if all is well.

        A Reason says why the message was at fault and gave nothing. A Decoding is a long message:
        step through it, and give it to `finish`.
        """
        if message.topic == sender.frames_topic and not message.retained:
            return self._take_frames(sender, sender.frames_format, message, commit)
        if message.topic != sender.json_topic:
            return self._route(sender, message, commit)
        # The fast path: from JSON straight to the journal's bytes, with no Reading between.
        try:
            time_us, data = to_body(message.payload)
        except InvalidError as error:
            self._quarantine(sender, message, error.cause, str(error), commit)
            return Reason.BAD_PAYLOAD
        self._timeline.add_reading(sender, time_us, data, commit)
        return None

    def _route(self, sender: Sender, message: Publish, commit: Commit) -> Reason | Decoding | None:
        named_meter, subtopic = _split_topic(message.topic)
        if sender.relayed is not None:
            if named_meter in sender.relayed:
                return self.take(sender.relayed[named_meter], message, commit)
            # A bridge reports its own state.
            if message.topic == b"$SYS" or message.topic.startswith(b"$SYS/"):
                return None
            return self._refuse_foreign(sender, message, commit)
        if named_meter not in (None, sender.meter.encode()):
            return self._refuse_foreign(sender, message, commit)
        if message.retained and retained.is_copy(sender, message, self._recorder.now_us):
            self._stats.duplicated.value += 1
            # A device that wakes with its old value is alive. A relay's copy does not show that.
            if not sender.is_relayed:
                sender.state.seen_us = self._recorder.now_us
                # It leaves no reading by which `meter list` could tell.
                sender.save_state(commit)
            return None
        if meter_format := _FORMATS_BY_TOPIC.get(subtopic):
            sender.frames_topic = message.topic
            sender.frames_format = meter_format
            return self._take_frames(sender, meter_format, message, commit)
        registered = self._view.registry.meters.get(sender.meter)
        if registered is not None and registered.reader is not None:
            return self._take_from_reader(sender, registered.reader, message, commit)
        self._quarantine(sender, message, "unknown_topic", _topic_hint(sender), commit)
        return Reason.BAD_TOPIC

    def _take_frames(
        self, sender: Sender, meter_format: Format, message: Publish, commit: Commit
    ) -> Reason | Decoding | None:
        if not message.payload:
            self._quarantine(sender, message, "no_values", "the message is empty", commit)
            return Reason.BAD_PAYLOAD
        try:
            stamp = stamps.stamp_in(message.user_properties)
        except ValueError as error:
            self._quarantine(sender, message, "bad_time", str(error), commit)
            return Reason.BAD_PAYLOAD
        if self._plain_frames.take(sender, meter_format, message, stamp, commit):
            return None
        context = self._contexts.of(sender.meter)
        decoding: Decoding
        if stamp is None:
            decoding = StreamDecoding(meter_format, message, sender.state, context)
        else:
            decoding = StampedDecoding(meter_format, message, sender.state, context, stamp)
        return self.finish(sender, decoding, commit) if decoding.step() else decoding

    def finish(self, sender: Sender, decoding: Decoding, commit: Commit) -> Reason | None:
        """Adds a message that is decoded to its end."""
        topic = decoding.message.topic
        if sender.relayed is not None:
            named_meter, _ = _split_topic(topic)
            # The relay may have lost the meter since the message began.
            if named_meter not in sender.relayed:
                return Reason.NOT_AUTHORIZED
            sender = sender.relayed[named_meter]
        outcome = decoding.finish()
        decoded = decoding.decoded
        self._stats.duplicated.value += outcome.duplicates
        replayed = self._screening.add(sender, decoding, outcome.new_telegrams, commit)
        if replayed and decoding.stamp:
            # It may come again from the quarantine, and must not pass for a resend then.
            outcome.digests = b""
        is_stamped = any(each.reading.time_us is None for each in outcome.new_telegrams)
        if outcome.digests and decoding.changes_only_digests():
            now_us = self._recorder.now_us
            self._keeper.remember(sender.meter, sender.state, outcome.digests, now_us)
            sender.save_digests(outcome.digests, commit)
        elif outcome.digests or is_stamped:
            self._remember(sender, decoding.message, outcome.digests, commit)
        if any(each.identity for each in outcome.new_telegrams) and not outcome.digests:
            sender.save_state(commit)
        has_fault = decoded.problems or replayed
        has_good_part = len(decoded.telegrams) > replayed or decoded.rest
        return Reason.BAD_PAYLOAD if has_fault and not has_good_part else None

    def _take_from_reader(
        self, sender: Sender, reader: firmware.Reader, message: Publish, commit: Commit
    ) -> Reason | None:
        if resends.is_resent_message(sender.state, message):
            self._stats.duplicated.value += 1
            return None
        topic = message.topic.decode()
        context = self._contexts.of(sender.meter)
        now_us = self._recorder.now_us
        try:
            telegram = firmware.decode(
                reader, topic, message.payload, context.zone, now_us, sender.state.last_us
            )
        except InvalidError as error:
            self._quarantine(sender, message, error.cause, str(error), commit)
            return Reason.BAD_PAYLOAD
        if telegram is None:
            self._stats.ignored.value += 1
            self._recorder.warn_once("topic ignored", sender.meter, topic[:KEPT_TOPIC_CHARS])
            return None
        if context.ignores_clock:
            telegram.reading.time_us = None
        self._timeline.add_telegram(sender, telegram, commit)
        if telegram.reading.time_us is None:
            digest = resends.message_digest(message) if resends.can_be_resent(message) else b""
            self._remember(sender, message, digest, commit)
        return None

    def _remember(self, sender: Sender, message: Publish, digests: bytes, commit: Commit) -> None:
        """For a message that the stores would not know again, if it came a second time."""
        if digests:
            self._keeper.remember(sender.meter, sender.state, digests, self._recorder.now_us)
        if message.retained:
            retained.remember(sender.state, message)
        if digests or message.retained:
            sender.save_state(commit)

    def _refuse_foreign(self, sender: Sender, message: Publish, commit: Commit) -> Reason:
        # The payload claims to be another household's, so it is not kept under this one.
        problem = Problem("foreign_topic", _topic_hint(sender), b"")
        self._recorder.quarantine(sender, message.topic, problem, commit)
        return Reason.NOT_AUTHORIZED

    def _quarantine(
        self, sender: Sender, message: Publish, cause: str, detail: str, commit: Commit
    ) -> None:
        problem = Problem(cause, detail, message.payload)
        self._recorder.quarantine(sender, message.topic, problem, commit)


def _split_topic(topic: bytes) -> tuple[bytes | None, bytes]:
    """The meter and the rest of meters/<id>/<rest>. Any other topic names no meter."""
    if not topic.startswith(b"meters/"):
        return None, b""
    meter, _, subtopic = topic.removeprefix(b"meters/").partition(b"/")
    return meter, subtopic


def _topic_hint(sender: Sender) -> str:
    if sender.relayed is not None:
        return "a relay publishes under meters/<id>/, for the meters that it was given"
    subtopics = ", /".join(sorted(each.topic for each in FORMATS))
    return f"this meter publishes on one of meters/{sender.meter}/{subtopics}"
