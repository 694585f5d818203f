"""From a port into the export, while the gateway and the reader are killed; and the memory."""

import itertools
import os
import random
import re
import select
import signal
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from loadtests.ports import free_ports
from tests.clients.reader.helpers import record, records_of
from tests.clients.reader.messages import ENCODERS, message
from tests.formats.telegrams import decode_sml, untimed_sml
from tests.rig import eventually
from tests.support import need_program, real_data
from vsmgw.clients.reader.queue import NoRoomError, Queue
from vsmgw.metering.reading import to_json
from vsmgw.metering.times import now_us, parse_time

pytestmark = pytest.mark.slow
KILLS = 10


@pytest.fixture(params=["own frames", "real capture"])
def frames(request):
    """Without end, and without a time of their own."""
    if request.param == "own frames":
        return map(untimed_sml, itertools.count(1))
    data = (real_data("sml") / "ISKRA_MT175_D1A52-V22-K0t.bin").read_bytes()
    return itertools.cycle([telegram.frame for telegram in decode_sml(data).telegrams])


@pytest.fixture(params=["pty", "ser2net"])
def source(request, pty, tmp_path):
    pty.plug_in()
    if request.param == "pty":
        yield pty.path
        return
    port = free_ports(1)
    config = tmp_path / "ser2net.yaml"
    config.write_text(
        "connection: &meter\n"
        f"  accepter: tcp,127.0.0.1,{port}\n"
        f"  connector: serialdev,{pty.path},9600n81,local\n"
        "  options:\n"
        "    kickolduser: true\n"
    )
    command = [need_program("ser2net"), "-n", "-u", "-c", config, "-P", tmp_path / "ser2net.pid"]
    with subprocess.Popen(command) as server:
        yield f"tcp://127.0.0.1:{port}"
        server.kill()


@contextmanager
def sending(pty, frames, gap_s):
    """Like a meter, it does not wait for anybody to listen."""
    stop = threading.Event()

    def send():
        while not stop.wait(gap_s):
            if select.select([], [pty.master], [], 0)[1]:
                os.write(pty.master, next(frames))

    os.set_blocking(pty.master, False)
    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def on_disk(reader, tmp_path):
    """By id, the records in the spool's files, whether or not they are acknowledged."""
    view = tmp_path / "view"
    view.mkdir(exist_ok=True)
    for segment in reader.spool.glob("queues/*/*.seg"):
        if not (view / segment.name).exists():
            # The link keeps the file after the reader has deleted it.
            with suppress(FileNotFoundError):
                os.link(segment, view / segment.name)
    return {record.id: record for record in records_of(Queue(view, 1 << 30))}


def test_no_spooled_frame_is_lost_or_doubled(running, make_reader, pty, source, frames, tmp_path):
    chance = random.Random(1)
    reader = make_reader(running)

    def let_frames_flow():
        count = len(on_disk(reader, tmp_path))
        eventually(lambda: len(on_disk(reader, tmp_path)) > count + 10)
        time.sleep(chance.uniform(0, 0.3))

    def restart_reader():
        reader.stop(signal.SIGKILL)
        on_disk(reader, tmp_path)
        reader.start(source)

    began_us = now_us()
    reader.start(source)
    with sending(pty, frames, 0.02):
        for turn in range(KILLS):
            # Both ends are at work when the first of them dies.
            delivered = len(running.export())
            eventually(lambda: len(running.export()) > delivered)  # noqa: B023
            let_frames_flow()
            if turn % 2:
                restart_reader()
                let_frames_flow()
            running.stop("gateway", signal.SIGKILL)
            let_frames_flow()
            if not turn % 2:
                restart_reader()
            running.start("gateway")
    assert reader.stop() == 0
    spooled = on_disk(reader, tmp_path).values()
    assert reader.start(os.devnull).wait() == 0

    expected = [
        (record.stamp.time_us, to_json(telegram.reading)["values"])
        for record in spooled
        for telegram in decode_sml(record.frame).telegrams
    ]
    assert len(expected) > 20 * KILLS
    assert began_us < expected[0][0] < expected[-1][0] < now_us()
    assert [(parse_time(each["time"]), each["values"]) for each in running.delivered()] == expected
    assert running.export("--conflicts") == []


def peak_mib(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) / 1024


def test_the_reader_stays_under_40_mib_with_a_full_spool(make_rig, make_reader, pty):
    rig = make_rig()
    reader = make_reader(rig)
    size = 64 << 20
    # What the reader itself would take minutes to spool: frames of 60 KiB that are quarantined.
    queue = Queue(reader.spool / "queues" / reader.name, size)
    with pytest.raises(NoRoomError):
        for number in itertools.count():
            queue.append(record(number, bytes(60 << 10) if number < 1000 else untimed_sml(number)))
            assert number < 100_000
    reader.start(pty.plug_in().path, "--spool-size", size)
    # Each format's decoder is loaded.
    for number, kind in enumerate(ENCODERS, 1):
        pty.write(message(kind, number) * 20)
    reader.await_log("NEW FRAMES ARE LOST")
    rig.start("concentrator", "gateway")
    eventually(lambda: len(list(reader.spool.glob("queues/*/*.seg"))) <= 1, 200)
    loaded = Path(f"/proc/{reader.process.pid}/maps").read_text()
    assert not re.search("cryptography|aiohttp|numpy|asyncpg", loaded)
    print(f"peak: {peak_mib(reader.process):.1f} MiB")
    assert peak_mib(reader.process) < 40
    assert reader.stop() == 0
