"""Finds out in which form and format a capture is, by trying to decode it in each.

A *trial* is one form together with one format. The trial that gives a reading from the fewest
bytes of the capture wins. So the outcome does not depend on the chunks in which those came, and
is known as soon as there is a reading to show.

Frames that are encrypted or broken give no reading, and one format's frames may hold another's.
So they decide only after several have come, or at the end. The trial wins whose frames cover most
of the capture. Failing that too, each format is asked whether the capture looks like its own.

A capture that opens as JSON is read as a whole, although one of its lines may give a reading
sooner. The exceptions are rtl_433's output, and binary SML, which no JSON can hold.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from vsmgw.formats import FORMATS, JSON, format_named
from vsmgw.formats.format import Format, MeterContext
from vsmgw.formats.json import documents
from vsmgw.formats.pasted.dumps import Dump
from vsmgw.formats.pasted.form import Form, Verbatim
from vsmgw.formats.pasted.hex_lines import HexLines
from vsmgw.formats.pasted.json_lines import READING_KEY, JsonLines
from vsmgw.formats.pasted.literals import Literals
from vsmgw.formats.pasted.p1_lines import VISIBLE_ENVELOPE, VISIBLE_LINE_END, P1Lines
from vsmgw.formats.pasted.receiver_lines import RECEIVER_LINE, ReceiverLines
from vsmgw.formats.result import KEY_CAUSES, Decoded
from vsmgw.formats.sml import transport as sml_transport

# How far into a capture its first telegram may begin.
MAX_LOOKAHEAD_BYTES = 1 << 20
# Each line is work for every form of text, so this bounds the time that junk can take.
MAX_LOOKAHEAD_LINE_ENDS = 30_000
# The trials stop within this many bytes of the first reading.
_STEP_BYTES = 4096
_ENOUGH_UNREAD_FRAMES = 3
_LINE_END = re.compile(rb"[\r\n]")
# An object up to its first key's colon, perhaps in an array.
_JSON_OPENING = re.compile(rb'\s*+(?:\[\s*+)?\{\s*+(?:"[^"\x00-\x1f]*+"\s*+:|\})')
_NO_FRAME_CAUSES = ("junk", "truncated", "too_large")
# Enough of a frame to find it again in the capture.
_FRAME_START_BYTES = 4


class Choice(NamedTuple):
    """How to read a capture."""

    form: type[Form]
    format: Format


def _choices() -> list[Choice]:
    """In the order of preference."""
    framed = [each for each in FORMATS if each is not JSON]
    return [
        *(Choice(Verbatim, each) for each in FORMATS),
        Choice(ReceiverLines, format_named("M-Bus")),
        Choice(JsonLines, JSON),
        *(Choice(form, each) for form in (Dump, Literals, HexLines) for each in framed),
        Choice(Dump, JSON),
        Choice(P1Lines, format_named("P1")),
    ]


class _Trial:
    """What the bytes that one form has recovered come to in one format."""

    def __init__(self, choice: Choice, meter: MeterContext) -> None:
        self.choice = choice
        self.stream = bytearray()
        self.has_reading = False
        self.unread_frames = 0
        self._locked_bytes = 0
        self._broken_bytes = 0
        self._meter = meter
        self._rest = b""

    def feed(self, pieces: list[bytes]) -> None:
        for piece in pieces:
            self.stream += piece
            if self.choice.format is JSON:
                self._look_for_json(piece)
                continue
            decoder = self.choice.format.decoder
            decode = decoder.decode if piece else decoder.decode_at_pause
            self._note(decode(self._rest + piece, self._meter))

    def finish(self) -> None:
        if self._rest and self.choice.format is not JSON:
            self._note(self.choice.format.decoder.decode_last(self._rest, self._meter))

    def is_decisive(self) -> bool:
        return self.has_reading or self.unread_frames >= _ENOUGH_UNREAD_FRAMES

    def weight(self) -> tuple[int, int]:
        """How much of the stream its frames cover: those that a key would open, then others."""
        return self._locked_bytes, self._broken_bytes

    def detects(self) -> bool:
        return self.choice.format.decoder.detect(bytes(self.stream)) and not self._skips_tag()

    def resembles(self) -> bool:
        return self.choice.format.decoder.resembles(bytes(self.stream))

    def _look_for_json(self, piece: bytes) -> None:
        *lines, self._rest = (self._rest + piece).split(b"\n")
        if any(READING_KEY.search(line) and documents.is_object(line) for line in lines):
            self.has_reading = True

    def _note(self, decoded: Decoded) -> None:
        self._rest = decoded.rest
        if any(self._is_own(each.frame) for each in decoded.telegrams):
            self.has_reading = True
        for problem in decoded.problems:
            if problem.cause in _NO_FRAME_CAUSES or not self._is_own(problem.data):
                continue
            self.unread_frames += 1
            if problem.cause in KEY_CAUSES:
                self._locked_bytes += len(problem.data)
            else:
                self._broken_bytes += len(problem.data)

    def _is_own(self, frame: bytes) -> bool:
        """A decoder also reads some of what another format, or another form, reads better."""
        if not self.choice.format.decoder.detect(frame):
            return False
        if self.choice.form is not Verbatim:
            return True
        has_visible_line_end = frame.isascii() and VISIBLE_LINE_END.search(frame)
        was_hex = frame[:_FRAME_START_BYTES] not in self.stream
        return not was_hex and not has_visible_line_end and not self._skips_tag()

    def _skips_tag(self) -> bool:
        """A telegram in clear still reads when its envelope has become text, but is unverified."""
        is_p1 = self.choice.format is format_named("P1")
        return is_p1 and VISIBLE_ENVELOPE.search(self.stream) is not None


class _Trials:
    """Several trials of one capture."""

    def __init__(self, choices: list[Choice], meter: MeterContext) -> None:
        self.all = [_Trial(choice, meter) for choice in choices]
        self._forms = {choice.form: choice.form() for choice in choices}

    def feed(self, chunk: bytes) -> None:
        pieces = {kind: form.feed(chunk) for kind, form in self._forms.items()}
        for trial in self.all:
            trial.feed(pieces[trial.choice.form])

    def finish(self) -> None:
        pieces = {kind: form.finish() for kind, form in self._forms.items()}
        for trial in self.all:
            trial.feed(pieces[trial.choice.form])
            if trial.choice == (Verbatim, JSON):
                trial.feed([b"\n"])
            trial.finish()

    def is_decided(self) -> bool:
        return any(trial.is_decisive() for trial in self.all)

    def with_frames(self) -> list[_Trial]:
        return [trial for trial in self.all if trial.has_reading or trial.unread_frames]

    def best(self) -> Choice | None:
        for trial in self.all:
            if trial.has_reading:
                return trial.choice
        if with_frames := self.with_frames():
            return max(with_frames, key=_Trial.weight).choice
        for looks_right in (_Trial.detects, _Trial.resembles):
            for trial in self.all:
                if looks_right(trial):
                    return trial.choice
        return None


def choose(chunks: Iterator[bytes], meter: MeterContext) -> tuple[Choice | None, bytes]:
    """How to read a capture, if that can be told, and the bytes that were taken to tell it."""
    choice, head = _try_all(chunks, meter)
    if not _JSON_OPENING.match(head) or sml_transport.START in head:
        return choice, head
    if choice and choice.format is format_named("M-Bus") and RECEIVER_LINE.search(head):
        return choice, head
    return Choice(Verbatim, JSON), head


def _try_all(chunks: Iterator[bytes], meter: MeterContext) -> tuple[Choice | None, bytes]:
    trials = _Trials(_choices(), meter)
    head = bytearray()
    line_ends = 0
    for chunk in chunks:
        tried_bytes = len(head)
        head += chunk
        allowed = _first_lines(chunk, MAX_LOOKAHEAD_LINE_ENDS - line_ends)
        allowed = allowed[: MAX_LOOKAHEAD_BYTES - tried_bytes]
        line_ends += allowed.count(b"\n") + allowed.count(b"\r")
        for at in range(0, len(allowed), _STEP_BYTES):
            step = allowed[at : at + _STEP_BYTES]
            trials.feed(step)
            if trials.is_decided():
                tried = bytes(head[: tried_bytes + len(step)])
                return _earliest(trials, tried, tried_bytes, meter), bytes(head)
            tried_bytes += len(step)
        if tried_bytes >= MAX_LOOKAHEAD_BYTES or line_ends >= MAX_LOOKAHEAD_LINE_ENDS:
            break
    trials.finish()
    return trials.best(), bytes(head)


def _first_lines(chunk: bytes, line_ends: int) -> bytes:
    last = next(islice(_LINE_END.finditer(chunk), line_ends - 1, None), None)
    return chunk[: last.end()] if last else chunk


def _earliest(trials: _Trials, head: bytes, undecided: int, meter: MeterContext) -> Choice | None:
    """The outcome if `head` had come a byte at a time. Its first `undecided` bytes gave none."""
    rivals = [trial.choice for trial in trials.with_frames()]
    if len(rivals) == 1:
        return rivals[0]

    def tried(size: int) -> _Trials:
        again = _Trials(rivals, meter)
        again.feed(head[:size])
        return again

    size = bisect_left(range(len(head)), True, undecided, key=lambda size: tried(size).is_decided())
    return tried(size).best()
