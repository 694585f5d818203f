"""One reader for the many meters that a radio receiver hears."""

import json
import os
import subprocess
from decimal import Decimal

import pytest

from meter_emulator.encoders.mbus import encode_mbus_frames
from tests.clients.reader.helpers import NOON_US
from tests.formats.telegrams import BERLIN, in_pieces
from tests.rig import eventually
from tests.support import vsmgw
from vsmgw.clients.reader.console import Console
from vsmgw.clients.reader.framing import StreamFramer
from vsmgw.clients.reader.neighbours import OneMeterFramer
from vsmgw.clients.reader.receiver import ReceiverFramer
from vsmgw.errors import InputError
from vsmgw.formats import format_named
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.metering.reading import Reading, Value

KEYS = MeterKeys(bytes(range(16)))
OURS = {"water": "11111111", "gas": "22222222"}
NEIGHBOUR = "99999999"
VOLUME = "8-0:1.0.0"


def rtl_wmbus(frame):
    return f"T1;1;1;2025-03-04 12:00:00.000;97;148;00000000;0x{frame.hex()}\n".encode()


def rtl_433(frame):
    return json.dumps({"model": "Wireless-MBus", "mode": "T", "data": frame.hex()}).encode() + b"\n"


def as_hex(frame):
    return frame.hex().encode() + b"\n"


def lines(radio_id, volume, printer=rtl_wmbus, crcs=False, **options):
    reading = Reading(
        NOON_US + volume * 60_000_000, {VOLUME: Value(Decimal(volume), "m3")}, radio_id
    )
    return [printer(frame) for frame in encode_mbus_frames(reading, BERLIN, crcs=crcs, **options)]


def heard(framer, all_lines):
    """Each frame's meter, and the volume that the gateway finds in it."""
    frames = [frame for piece in in_pieces(b"".join(all_lines), 50) for frame in framer.feed(piece)]
    found = []
    for frame in frames + framer.end():
        keys = None if frame.reading else KEYS
        meter = MeterContext(zone=BERLIN, keys=keys, radio_id=OURS[frame.meter])
        telegrams = format_named("mbus").decoder.decode_whole(frame.data, meter).telegrams
        found.append((frame.meter, *(each.reading.values[VOLUME].value for each in telegrams)))
    return found


@pytest.mark.parametrize("printer", [rtl_wmbus, rtl_433])
def test_our_meters_are_sorted_out_and_others_only_counted(printer):
    framer = ReceiverFramer(OURS)
    mixed = [*lines(NEIGHBOUR, 1, printer), b"Tuned to 868 MHz\n", *lines("11111111", 2, printer)]
    assert heard(framer, [*mixed, b"x" * 40_000 + b"\n", *lines(NEIGHBOUR, 3, printer)]) == [
        ("water", 2)
    ]
    assert framer.status() == [
        "2 frames of 1 other meter ignored",
        "2 lines without a sound frame",
        "not heard: gas",
    ]


def test_rtl_433s_other_devices_are_no_unsound_lines():
    framer = ReceiverFramer(OURS)
    framer.feed(b'{"model": "Bresser-3CH", "id": 7}\n{"model": "Wireless-MBus", "data": "44"}\n')
    assert framer.status()[1] == "1 line without a sound frame"


@pytest.mark.parametrize("printer", [as_hex, bytes])
@pytest.mark.parametrize("crcs", [False, True])
@pytest.mark.parametrize("options", [{}, {"keys": KEYS}, {"keys": KEYS, "fragment_bytes": 14}])
def test_a_sticks_frames_are_kept_by_radio_id_or_else_the_first_meters(
    capsys, printer, crcs, options
):
    senders = ["11111111", NEIGHBOUR, "22222222", NEIGHBOUR, "11111111"]
    stream = [
        line
        for volume, sender in enumerate(senders, 1)
        for line in lines(sender, volume, printer, crcs, **options)
    ]
    assert heard(ReceiverFramer(OURS), stream) == [("water", 1), ("gas", 3), ("water", 5)]
    framer = OneMeterFramer("water", Console())
    assert heard(framer, stream) == [("water", 1), ("water", 5)]
    assert framer.status() == ["3 frames of 2 other meters ignored, and only 11111111 kept"]
    (said,) = capsys.readouterr().err.splitlines()
    assert "11111111" in said
    assert "--meter water=RADIO_ID" in said


def test_a_meter_that_is_swapped_on_a_wire_is_followed():
    framer = OneMeterFramer("water", Console())
    stream = [lines(sender, 1, bytes, link="wired")[0] for sender in OURS.values()]
    assert len(framer.feed(b"".join(stream)) + framer.end()) == 2


@pytest.mark.slow
def test_a_mistyped_meters_queue_fails_no_later_run_and_can_be_renamed(shared, make_reader):
    vsmgw("meter", "add", shared.root, "heat", "--gateway", "gw-00001", "--radio-id", "33333333")
    vsmgw("relay", "add", shared.root, "roof", "--meter", "heat")
    reader = make_reader(shared, "roof", "relay")
    stray = reader.spool / "queues" / "haet"
    line = lines("33333333", 7)[0].decode()
    done = vsmgw(*reader.words("-", "--meter", "haet=33333333"), input=line, code=1)
    assert str(stray) in done.stderr.splitlines()[-1]
    words = reader.words(os.devnull, "--meter", "heat=33333333")
    assert f"{stray}. No --meter names it" in vsmgw(*words).stderr
    stray.rename(stray.with_name("heat"))
    vsmgw(*words)
    eventually(lambda: len(shared.delivered("--meter", "heat")) == 1)


def test_the_command_for_a_radio_meter_names_its_id(make_rig):
    options = ["--gateway", "gw-00001", "--radio-id", "12345678"]
    done = vsmgw("meter", "add", make_rig().root, "water", *options)
    assert done.stdout.endswith("vsmgw-spool-water --meter water=12345678\n")
    assert "rtl_wmbus" in done.stderr


def test_interleaved_fragments_are_gathered_for_each_meter():
    messages = [
        lines("11111111", 1, keys=KEYS, fragment_bytes=14),
        lines(NEIGHBOUR, 2, keys=KEYS, fragment_bytes=14),
        lines("22222222", 3, keys=KEYS, fragment_bytes=14),
    ]
    assert len(messages[0]) > 1
    interleaved = [line for turn in zip(*messages, strict=True) for line in turn]
    assert heard(ReceiverFramer(OURS), interleaved) == [("water", 1), ("gas", 3)]


def test_a_frame_that_is_printed_twice_counts_once():
    doubled = [line * 2 for line in lines("11111111", 1, keys=KEYS, fragment_bytes=14)]
    assert heard(ReceiverFramer(OURS), doubled) == [("water", 1)]


def test_an_adapters_fragments_go_to_the_meter_that_it_named_and_a_neighbours_nowhere():
    options = {"keys": KEYS, "fragment_bytes": 20, "adapter_id": "55555555"}
    ours = lines("11111111", 1, **options)
    theirs = lines(NEIGHBOUR, 2, **options)
    assert heard(ReceiverFramer(OURS), [*theirs, *ours, *theirs]) == [("water", 1)]
    framer = ReceiverFramer(OURS)
    frames = framer.feed(b"".join([ours[0], *theirs])) + framer.end()
    assert frames
    assert {(frame.is_broken, frame.data) for frame in frames} == {(True, b"")}


def test_other_meters_are_counted_in_bounded_memory():
    framer = ReceiverFramer(OURS)
    (line,) = lines(NEIGHBOUR, 1)
    for number in range(4200):
        assert framer.feed(line.replace(NEIGHBOUR.encode(), b"%08d" % number)) == []
    assert framer.status()[0] == "4200 frames of 4096 or more other meters ignored"


@pytest.mark.parametrize("printer", [rtl_wmbus, rtl_433])
def test_a_receivers_lines_are_not_taken_for_one_meters(printer):
    framer = StreamFramer("water")
    with pytest.raises(InputError, match="--meter water=RADIO_ID"):
        for piece in in_pieces(lines(NEIGHBOUR, 1, printer)[0], 3):
            assert framer.feed(piece) == []


@pytest.mark.slow
def test_a_meter_that_the_relay_lacks_waits_and_holds_up_no_other(shared, make_reader):
    for name, radio_id in OURS.items():
        vsmgw("meter", "add", shared.root, name, "--gateway", "gw-00001", "--radio-id", radio_id)
    vsmgw("relay", "add", shared.root, "cellar", "--meter", "water")
    reader = make_reader(shared, "cellar", "relay")
    assert "needs --meter" in vsmgw(*reader.words("-"), code=2).stderr
    options = [word for pair in OURS.items() for word in ("--meter", "=".join(pair))]
    senders = (OURS["gas"], NEIGHBOUR, OURS["water"])
    everything = [line for n in range(1, 101) for each in senders for line in lines(each, n)]

    def volumes(meter):
        readings = shared.delivered("--meter", meter)
        return [Decimal(each["values"][VOLUME]["value"]) for each in readings]

    done = vsmgw(*reader.words("-", *options), input=b"".join(everything).decode(), code=1)
    assert done.stderr.count("gas: the gateway refuses its frames") == 1
    assert "100 frames of 1 other meter ignored" in done.stdout
    assert (volumes("water"), volumes("gas")) == (list(range(1, 101)), [])
    assert len(reader.spooled("gas")) == 100
    on_disk = b"".join(path.read_bytes() for path in reader.spool.rglob("*") if path.is_file())
    assert bytes.fromhex(NEIGHBOUR) not in on_disk
    assert NEIGHBOUR not in done.stdout + done.stderr

    reader.start("-", *options, stdin=subprocess.PIPE).await_log("refuses its frames")
    vsmgw("relay", "add", shared.root, "cellar", "--meter", "gas")
    reader.await_log("gas: the gateway takes it now")
    eventually(lambda: volumes("gas") == list(range(1, 101)))
    assert reader.stop() == 0
