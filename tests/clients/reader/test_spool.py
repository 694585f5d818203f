"""The spool: what a crash, damage or a lack of room can cost."""

import errno
import os
import shutil
import stat
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.clients.reader.helpers import entries_of, record, records_of
from vsmgw.clients.reader import records
from vsmgw.clients.reader.identity import Identity
from vsmgw.clients.reader.queue import NoRoomError, Queue
from vsmgw.clients.reader.spool import Spool
from vsmgw.errors import InputError

OWNER = Identity("meter", "kitchen", "vsmgw one")
ROOM = 1 << 20


def filled(folder, count, room=ROOM):
    queue = Queue(folder, room)
    for number in range(count):
        queue.append(record(number))
    return queue


def numbers(queue):
    return [int.from_bytes(each.id) for each in records_of(queue)]


def fill_up(queue):
    count = 0
    with pytest.raises(NoRoomError, match="the spool is full"):
        while True:
            queue.append(record(count, bytes(400)))
            count += 1
    return count


def test_a_crash_at_any_byte_costs_only_the_torn_record(tmp_path):
    ends = [entry.end.offset for entry in entries_of(filled(tmp_path / "whole", 3))]
    (segment,) = (tmp_path / "whole").glob("*.seg")
    for size in range(ends[-1] + 1):
        folder = tmp_path / str(size)
        folder.mkdir()
        (folder / segment.name).write_bytes(segment.read_bytes()[:size])
        queue = Queue(folder, ROOM)
        queue.append(record(9))
        assert numbers(queue) == [*(n for n, end in enumerate(ends) if end <= size), 9]


def test_a_changed_byte_anywhere_costs_only_its_record(tmp_path):
    ends = [entry.end.offset for entry in entries_of(filled(tmp_path, 3))]
    (segment,) = tmp_path.glob("*.seg")
    sound = segment.read_bytes()
    for at in range(len(sound)):
        segment.write_bytes(sound[:at] + bytes([sound[at] ^ 0x41]) + sound[at + 1 :])
        hit = sum(end <= at for end in ends)
        assert numbers(Queue(tmp_path, ROOM)) == [n for n in range(3) if n != hit]


@pytest.mark.parametrize("length", [1, 4094, 4095, 4096, 4097, 20_000])
def test_records_are_found_behind_a_hole(tmp_path, length):
    (tmp_path / "000000000001.seg").write_bytes(bytes(length) + records.encode(record(7)))
    assert [entry.record for entry in entries_of(Queue(tmp_path, ROOM))] == [None, record(7)]


steps = st.one_of(
    st.tuples(st.just("append"), st.integers(0, 900)),
    st.tuples(st.sampled_from(["ack", "sync", "kill", "power cut"]), st.integers(0, 10_000)),
)


@settings(max_examples=60)
@given(st.lists(steps, max_size=40))
def test_whatever_is_synced_and_not_acknowledged_stays(steps):
    """A power cut leaves each segment cut anywhere past its synced size, and either position."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        queue = Queue(folder, 16 << 10)
        owed = set()
        unsynced = set()
        synced_files = {}
        for number, (step, amount) in enumerate(steps):
            if step == "append":
                try:
                    queue.append(record(number, bytes(amount)))
                    owed.add(number)
                    unsynced.add(number)
                except NoRoomError:
                    assert queue.waiting_bytes() > 0
            elif step == "ack":
                for entry in entries_of(queue)[: amount % 4]:
                    queue.acknowledge(entry.end)
                    owed.discard(entry.record and int.from_bytes(entry.record.id))
            elif step == "sync":
                unsynced.clear()
                synced_files = {path: path.read_bytes() for path in folder.iterdir()}
            elif step == "kill":
                before = numbers(queue)
                queue = Queue(folder, 16 << 10)
                assert numbers(queue) == before
            else:
                cut_power(folder, synced_files, amount)
                owed -= unsynced
                queue = Queue(folder, 16 << 10)
            waiting = numbers(queue)
            assert owed <= set(waiting)
            assert waiting == sorted(set(waiting))


def cut_power(folder, synced_files, chance):
    for path in folder.glob("*.seg"):
        safe = len(synced_files.get(path, b""))
        os.truncate(path, safe + chance % (path.stat().st_size - safe + 1))
        if safe == 0 and chance % 3 == 0:
            path.unlink()
    if chance % 2:
        (folder / "acked").write_bytes(synced_files.get(folder / "acked", b""))
    synced_files.clear()
    synced_files.update({path: path.read_bytes() for path in folder.iterdir()})


def test_a_sync_covers_the_segment_its_folder_and_the_position_once(tmp_path, monkeypatch):
    queue = filled(tmp_path / "q", 2)
    queue.acknowledge(entries_of(queue)[0].end)
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    queue.append(record(2))
    assert synced == []
    queue.sync()
    queue.sync()
    expected = [tmp_path, tmp_path / "q", *(tmp_path / "q").iterdir()]
    assert sorted(synced) == sorted(path.stat().st_ino for path in expected)


def test_a_damaged_position_only_causes_resends(tmp_path):
    queue = filled(tmp_path, 3)
    queue.acknowledge(entries_of(queue)[1].end)
    assert numbers(Queue(tmp_path, ROOM)) == [2]
    (tmp_path / "acked").write_bytes(b"\xff" * 20)
    assert numbers(Queue(tmp_path, ROOM)) == [0, 1, 2]


def test_a_full_queue_drops_nothing_and_has_room_again_once_delivered(tmp_path):
    queue = Queue(tmp_path, 16 << 10)
    count = fill_up(queue)
    assert queue.is_nearly_full()
    assert numbers(queue) == list(range(count))
    assert 15 << 10 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 16 << 10
    queue.acknowledge(entries_of(queue)[-1].end)
    assert len(list(tmp_path.glob("*.seg"))) <= 1
    assert not queue.is_nearly_full()
    queue.append(record(99, bytes(40_000)))
    assert numbers(queue) == [99]


def test_a_short_write_on_a_full_disk_leaves_no_damage(tmp_path, monkeypatch):
    queue = filled(tmp_path, 1)
    pwrite = os.pwrite
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", lambda fd, data, at: pwrite(fd, data[:20], at))
        with pytest.raises(NoRoomError, match=os.strerror(errno.ENOSPC)):
            queue.append(record(1))
    queue.append(record(2))
    assert [entry.record for entry in entries_of(Queue(tmp_path, ROOM))] == [record(0), record(2)]


def test_spooling_goes_on_after_somebody_has_deleted_the_folder(tmp_path):
    queue = filled(tmp_path / "q", 1)
    shutil.rmtree(tmp_path / "q")
    queue.append(record(1))
    assert [entry.record for entry in entries_of(queue)] == [None, record(1)]


def test_the_spool_is_private_and_has_one_reader(tmp_path):
    folder = tmp_path / "spool"
    with Spool(folder, OWNER, ["kitchen"], ROOM) as spool:
        spool.queues["kitchen"].append(record(1))
        spool.queues["kitchen"].acknowledge(entries_of(spool.queues["kitchen"])[0].end)
        with pytest.raises(InputError, match="another reader"):
            Spool(folder, OWNER, ["kitchen"], ROOM)
    for path in [folder, *folder.rglob("*")]:
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600)


@pytest.mark.parametrize(
    "other", [Identity("meter", "hall", "vsmgw one"), Identity("meter", "kitchen", "vsmgw two")]
)
def test_a_spool_changes_hands_only_when_it_is_empty(tmp_path, other):
    with Spool(tmp_path, OWNER, ["kitchen"], ROOM) as spool:
        spool.queues["kitchen"].append(record(1))
    with pytest.raises(InputError, match="holds frames of the meter kitchen of vsmgw one"):
        Spool(tmp_path, other, [other.id], ROOM)
    with Spool(tmp_path, OWNER, ["kitchen"], ROOM) as spool:
        spool.queues["kitchen"].acknowledge(entries_of(spool.queues["kitchen"])[0].end)
    with Spool(tmp_path, other, [other.id], ROOM) as spool:
        assert list(spool.queues) == [other.id]


def test_each_meter_has_its_share_and_one_that_is_no_longer_read_keeps_its_frames(tmp_path):
    with Spool(tmp_path, OWNER, ["gas", "water"], 64 << 10) as spool:
        count = fill_up(spool.queues["gas"])
        assert fill_up(spool.queues["water"]) == count
        assert spool.waiting_bytes() <= 64 << 10
    with Spool(tmp_path, OWNER, ["water"], 64 << 10) as spool:
        assert len(numbers(spool.queues["gas"])) == count


@pytest.mark.parametrize(
    ("label", "message"), [('{"version": 2}', "format version 2"), ("{", "is damaged")]
)
def test_a_label_that_cannot_be_read_is_refused(tmp_path, label, message):
    (tmp_path / "spool.json").write_text(label)
    with pytest.raises(InputError, match=message):
        Spool(tmp_path, OWNER, ["kitchen"], ROOM)
