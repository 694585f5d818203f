"""`vsmgw read` as a process, against a running gateway."""

import os
import shutil
import socket
import subprocess
import threading

import pytest
from click.testing import CliRunner

from loadtests.faults.instrumentation import find_libfaketime
from loadtests.ports import free_ports
from tests.clients.reader.helpers import FakeMachine, energies, record
from tests.clients.reader.messages import message
from tests.formats.telegrams import untimed_sml
from tests.rig import eventually
from tests.support import need, vsmgw
from vsmgw.cli import cli
from vsmgw.clients.reader import delivery, sources
from vsmgw.clients.reader.clock import Machine, ReaderClock, Stamp
from vsmgw.clients.reader.connection import Connection, Gateway, LinkError
from vsmgw.clients.reader.console import Console, Counts
from vsmgw.clients.reader.flag import Flag
from vsmgw.clients.reader.identity import Credentials, Identity
from vsmgw.clients.reader.records import Record
from vsmgw.clients.reader.sources import Address, BreakError, TcpPort
from vsmgw.clients.reader.spool import Spool
from vsmgw.errors import InputError
from vsmgw.metering.times import now_us, parse_time


def frames(numbers):
    return b"".join(map(untimed_sml, numbers))


def stored(rig, reader, count):
    eventually(lambda: len(rig.delivered("--meter", reader.name)) >= count)
    return rig.export("--meter", reader.name)


def credentials_of(reader):
    return Credentials(reader.ca, reader.cert, reader.key)


@pytest.mark.slow
def test_a_file_larger_than_the_spool_is_delivered_in_order(shared, reader, tmp_path):
    broken = untimed_sml(9999)[:-1] + b"?"
    capture = tmp_path / "capture"
    capture.write_bytes(frames(range(1, 100)) + broken + frames(range(100, 301)))
    done = vsmgw(*reader.words(capture, "--spool-size", "16KiB"))
    assert "found SML" in done.stderr
    assert "1-0:1.8.0 = 1 Wh" in done.stderr
    assert done.stderr.count("vsmgw quarantine") == 1
    assert done.stdout == (
        "300 frames read, 301 spooled, 300 delivered, 1 quarantined at the gateway, 1 broken; "
        "0 bytes wait in the spool\n"
    )
    readings = stored(shared, reader, 300)
    assert energies(readings) == list(range(1, 301))
    assert {each["status"] for each in readings} == {"ok"}
    assert "checksum" in vsmgw("quarantine", shared.root).stdout


def test_frames_of_an_earlier_boot_keep_their_time_and_say_if_it_is_doubtful(shared, reader):
    then_us = now_us() - 600_000_000
    with Spool(reader.spool, credentials_of(reader).identity(), [reader.name], 1 << 20) as spool:
        for number, is_confirmed in enumerate([True, False], 1):
            stamp = Stamp(then_us + number, bytes([number]), 5, is_confirmed)
            spool.queues[reader.name].append(
                Record(record(number).id, stamp, "sml", untimed_sml(number))
            )
    vsmgw(*reader.words(os.devnull))
    found = [(parse_time(each["time"]), each["status"]) for each in stored(shared, reader, 2)]
    assert found == [(then_us + 1, "ok"), (then_us + 2, "clock_doubtful")]


@pytest.mark.slow
def test_a_wrong_clock_is_corrected_by_the_gateways(shared, reader):
    need(find_libfaketime(), "libfaketime is not installed")
    wrong = {"LD_PRELOAD": str(find_libfaketime()), "FAKETIME": "-5h", "DONT_FAKE_MONOTONIC": "1"}
    began_us = now_us()
    reader.start("-", env=os.environ | wrong, stdin=subprocess.PIPE)
    reader.process.communicate(frames([1, 2, 3]), timeout=60)
    assert reader.wait() == 0
    if Machine().has_ntp():
        # The kernel vouches for the faked clock.
        assert {each["status"] for each in stored(shared, reader, 3)} == {"clock_doubtful"}
        return
    assert "clock is 18000 s behind the gateway's" in reader.log()
    for each in stored(shared, reader, 3):
        assert began_us < parse_time(each["time"]) < now_us()
        assert each["status"] == "ok"


def test_the_gateway_is_asked_again_while_the_clocks_differ(reader, monkeypatch):
    monkeypatch.setattr(delivery, "_UNSETTLED_SESSION_S", 0.05)
    credentials = credentials_of(reader)
    gateway = Gateway(Address.parse(reader.address), credentials, credentials.identity())
    # Its clocks stand still, so only a new answer moves its time on.
    machine = FakeMachine()
    stop = Flag()
    with Spool(reader.spool, gateway.identity, [reader.name], 1 << 20) as spool:
        clock = ReaderClock(spool.clock_file, machine, Console())
        sender = delivery.Delivery(gateway, spool, clock, Counts(), Console())
        thread = threading.Thread(target=sender.run, args=(stop,), daemon=True)
        thread.start()
        eventually(lambda: clock.now().is_confirmed)
        machine.advance(-3600)
        eventually(lambda: abs(clock.now().time_us - now_us()) < 60_000_000)
        stop.set()
        thread.join()


@pytest.mark.slow
def test_an_unplugged_port_is_awaited_and_its_halves_never_join(shared, reader, pty):
    reader.start(pty.path)
    reader.await_log("/dev/serial/by-id")
    cut = untimed_sml(3)
    pty.plug_in().write(frames([1, 2]) + cut[:50])
    reader.await_log(f"found SML on {pty.path} at 9600,8N1")
    stored(shared, reader, 2)
    pty.unplug()
    reader.await_log("is gone")
    pty.plug_in().write(cut[50:] + frames([4]))
    assert energies(stored(shared, reader, 3)) == [1, 2, 4]
    assert reader.stop() == 0
    assert reader.log().count("is gone") == 1
    assert "3 frames read, 4 spooled, 3 delivered, 1 quarantined" in reader.log()
    assert (reader.spool / "line").read_text() == "9600,8N1\n"


@pytest.mark.slow
def test_silence_and_noise_are_explained_and_a_late_capture_is_read_whole(shared, reader, pty):
    reader.start(pty.plug_in().path)
    reader.await_log("nothing comes")
    assert "trying 115200,8N1" in reader.log()
    pty.write(b"\0\xfe" * 10_000)
    reader.await_log("but no whole frame")
    pty.write(frames(range(1, 401)))
    assert energies(stored(shared, reader, 400)) == list(range(1, 401))


@pytest.mark.slow
def test_reading_goes_on_while_refused_and_a_renewed_certificate_is_picked_up(
    shared, reader, tmp_path
):
    issued = (reader.cert, reader.key)
    reader.cert, reader.key = (shutil.copy(path, tmp_path) for path in issued)
    vsmgw("renew", shared.root, reader.name, "--revoke-old")
    fifo = tmp_path / "fifo"
    os.mkfifo(fifo)
    reader.start(fifo).await_log(f"refuses the meter {reader.name}")
    fifo.write_bytes(frames([1, 2]))
    eventually(lambda: len(reader.spooled()) == 2)
    for path in issued:
        shutil.copy(path, tmp_path)
    assert reader.wait() == 0
    assert energies(stored(shared, reader, 2)) == [1, 2]


def test_each_way_of_not_connecting_has_its_own_message(shared, reader, make_rig, tmp_path):
    ours = credentials_of(reader)
    other = make_rig().site
    theirs = Credentials(other.ca_cert, *other.client("meter", "m-00001"))
    port = Address.parse(reader.address).port
    clock = ReaderClock(tmp_path / "clock.json", FakeMachine(), Console())

    def message(credentials, port=port, identity=None):
        gateway = Gateway(
            Address("127.0.0.1", port), credentials, identity or credentials.identity()
        )
        connection = Connection(gateway, "test", clock)
        with pytest.raises(LinkError) as raised:
            connection.open()
        connection.close()
        return str(raised.value)

    assert "Connection refused" in message(ours, free_ports(1))
    assert "public/ca.crt as --ca" in message(ours._replace(ca=theirs.ca))
    assert "--cert is of its site" in message(theirs._replace(ca=ours.ca))
    with socket.create_server(("127.0.0.1", 0)) as no_gateway:
        threading.Thread(target=lambda: no_gateway.accept()[0].close()).start()
        assert "the gateway's for meters" in message(ours, no_gateway.getsockname()[1])
    assert "but the spool is of" in message(theirs, identity=ours.identity())
    assert "No such file" in message(ours._replace(key=tmp_path / "missing"))


@pytest.mark.slow
def test_a_name_that_the_gateways_certificate_lacks_is_explained(make_rig, make_reader):
    # Its certificate was issued for 127.0.0.1, before the address changed.
    rig = make_rig().copy("moved", listen="127.0.0.2")
    rig.start("gateway")
    reader = make_reader(rig)
    reader.address = reader.address.replace("127.0.0.1", "127.0.0.2")
    reader.start("-", stdin=subprocess.PIPE).await_log("vsmgw configure --name 127.0.0.2")


def test_a_tcp_connection_that_drops_or_stays_silent_is_a_break(monkeypatch):
    monkeypatch.setattr(sources, "_MAX_SILENCE_S", 0.01)
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = TcpPort(Address(*server.getsockname()))
        port.open()
        with server.accept()[0] as peer:
            peer.sendall(b"bytes")
            assert port.read(5) == b"bytes"
            with pytest.raises(BreakError, match=r"^$"):
                port.read(0.02)
        with pytest.raises(BreakError, match="has ended"):
            port.read(5)
        port.close()
    with pytest.raises(BreakError, match="that ser2net runs"):
        port.open()


@pytest.mark.parametrize("bsi", [False, True])
def test_the_identity_comes_from_the_certificate(make_rig, bsi):
    site = make_rig(bsi=bsi).site
    identity = Credentials(site.ca_cert, *site.client("meter", "m-00002")).identity()
    assert identity == Identity("meter", "m-00002", identity.issuer)
    assert identity.issuer.startswith("vsmgw ")
    with pytest.raises(InputError, match="not a meter's or a relay's"):
        Credentials(site.ca_cert, *site.client("consumer", "gw-00001")).identity()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["rfc2217://127.0.0.1:1"], "is not a serial port"),
        (["tcp://127.0.0.1"], "is not HOST:PORT"),
        (["tcp://127.0.0.1:1", "--line", "9600,8N1"], "the server has the settings"),
        (["127.0.0.1:2001"], "write tcp://127.0.0.1:2001"),
        (["nofile.bin"], "no such file"),
        (["/no/folder/tty"], "there is no folder /no/folder"),
        (["/"], "is a folder"),
        ([os.devnull, "--request"], "not for a file or a pipe"),
        (["-", "--connect", "127.0.0.1:99999"], "is not HOST:PORT"),
        (["-", "--line", "9601,8N1"], "--line"),
        (["-", "--every", "0"], "between 1s and 1d"),
        (["-", "--every", "soon"], "--every: 'soon' is not a duration"),
        (["-", "--spool-size", "big"], "is not a size"),
        (["-", "--spool-size", "1k"], "16KiB for each meter"),
        (["-", "--meter", "../x=12345678"], "with eight digits"),
        (["-", "--meter", "a=12345678", "--meter", "b=12345678"], "repeats"),
        (["-", "--meter", "water=12345678"], "cannot speak for water"),
        (["-", "--cert", os.devnull], "holds no certificate"),
        (["-", "--key", os.devnull], "cannot load the certificate"),
        (["-", "--spool", os.devnull], "is not a folder"),
    ],
)
def test_bad_usage_is_named(shared, make_reader, words, message):
    error = CliRunner().invoke(cli, make_reader(shared).words(*words)).exception
    assert isinstance(error, InputError)
    assert message in str(error)


def test_input_without_any_frame_is_an_error(reader):
    done = vsmgw(*reader.words("-"), input="no meter wrote this\n", code=2)
    assert "standard input: no frame of a known format found" in done.stderr
    assert "`vsmgw decode` also reads a console's log" in done.stderr


@pytest.mark.slow
def test_input_with_only_broken_frames_is_a_failure(reader, tmp_path):
    capture = tmp_path / "capture"
    capture.write_bytes(untimed_sml(1)[:-1] + b"?")
    said = vsmgw(*reader.words(capture), code=1).stderr
    assert "only broken frames found. `vsmgw read` takes what the meter sent" in said


@pytest.mark.slow
def test_the_hint_about_the_key_comes_with_the_gateways_answer(reader, tmp_path):
    capture = tmp_path / "capture"
    capture.write_bytes(message("encrypted P1", 1))
    done = vsmgw(*reader.words(capture))
    assert done.stdout.startswith("1 frame read")
    (hint,) = [line for line in done.stderr.splitlines() if "vsmgw meter key" in line]
    assert hint.startswith("the gateway got no reading")
    assert "vsmgw status" in hint


@pytest.mark.slow
def test_a_meters_odd_clock_is_said_once_and_only_for_a_live_source(reader, tmp_path):
    capture = tmp_path / "capture"
    capture.write_bytes(message("P1", 1) + message("P1", 2))
    for source, count in [(capture, 0), ("-", 1)]:
        reader.start(source, stdin=subprocess.PIPE).await_log("connected to", count + 1)
        reader.process.communicate(capture.read_bytes(), timeout=60)
        assert reader.log().count("--clock arrival") == count


def test_a_port_that_can_still_appear_is_not_refused(tmp_path):
    for path in ("/dev/serial/by-id/usb-none", "/dev/serial/by-path/pci-0:1", tmp_path / "tty"):
        sources.refuse_mistyped(str(path))
        assert not sources.is_pipe(str(path))


def test_a_site_is_no_spool_but_other_files_do_no_harm(shared, tmp_path):
    owner = Identity("meter", "m", "site")
    with pytest.raises(InputError, match="is a site"):
        Spool(shared.root, owner, ["m"], 1 << 20)
    (tmp_path / "lost+found").mkdir()
    with Spool(tmp_path, owner, ["m"], 1 << 20) as spool:
        assert list(spool.queues) == ["m"]
