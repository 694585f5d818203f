"""Runs inside a service under test, as its `sitecustomize`, on the standard library alone.

It is a SQLite VFS that can fail, and that can lose power: before each write, the old bytes go to
an undo file, which a sync empties. After a power loss the undo files are played back before
SQLite opens anything. It also leaks memory when told to.

The campaign steers it through `control.json`, and reads what it did from `effects`.
"""

import _sqlite3
import ctypes as c
import json
import os
import random
import struct
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

FOLDER_VARIABLE = "VSMGW_SHIM_FOLDER"

_FULL, _IOERR_WRITE, _IOERR_FSYNC = 13, 778, 1034
_MAIN_DB, _WAL = 0x100, 0x80000
_POLL_S = 0.02
# A store that never syncs must still lose power.
_POWER_FAILS_WITHIN_S = 1.0
_STALL_S_PER_MB, _MAX_LEAK_MB = 0.0005, 400
# The size before, where the old bytes go, and how many follow.
_UNDO = struct.Struct("qqq")

# libfaketime breaks time.sleep.
_sleep = threading.Event().wait

_Open = c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.c_void_p, c.c_int, c.c_void_p)
_Io = c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_void_p, c.c_int, c.c_int64)
_Truncate = c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_int64)
_Sync = c.CFUNCTYPE(c.c_int, c.c_void_p, c.c_int)
_Size = c.CFUNCTYPE(c.c_int, c.c_void_p, c.POINTER(c.c_int64))


class _Vfs(c.Structure):
    """sqlite3_vfs, version 3."""

    _fields_ = (
        ("numbers", c.c_int * 3),
        ("next", c.c_void_p),
        ("name", c.c_char_p),
        ("data", c.c_void_p),
        ("open", _Open),
        ("others", c.c_void_p * 15),
    )


class _Methods(c.Structure):
    """sqlite3_io_methods, version 3."""

    _fields_ = (
        ("version", c.c_int),
        ("close", c.c_void_p),
        ("read", _Io),
        ("write", _Io),
        ("truncate", _Truncate),
        ("sync", _Sync),
        ("size", _Size),
        ("others", c.c_void_p * 12),
    )


def _play_back(undo: Path, target: Path, source: random.Random | None) -> int:
    """With a source of chance, some of the earlier writes may have reached the disk after all."""
    data, records, at = undo.read_bytes(), [], 0
    while at + _UNDO.size <= len(data):
        size, offset, length = _UNDO.unpack_from(data, at)
        at += _UNDO.size + length
        if at <= len(data):
            records.append((size, offset, data[at - length : at]))
    if source is not None and records and source.random() < 0.5:
        records = records[source.randrange(len(records)) :]
    with suppress(FileNotFoundError), target.open("r+b") as file:
        for size, offset, old in reversed(records):
            file.seek(offset)
            file.write(old)
            file.truncate(size)
    undo.write_bytes(b"")
    return len(records)


class Shim:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._control: dict[str, Any] = {}
        self._reported: set[object] = set()
        self._leaked: list[bytes] = []
        self._leaked_mb = 0.0
        self._opened = False
        # By SQLite's file pointer: the real methods, and the undo file.
        self._files: dict[int, tuple[_Methods, int]] = {}
        self._undo: dict[str, int] = {}
        self._wrapped: dict[int, tuple[_Methods, _Methods]] = {}
        self._poll()

    def install(self) -> None:
        library = c.CDLL(getattr(_sqlite3, "__file__", None))
        library.sqlite3_vfs_find.restype = c.c_void_p
        self._real_address = library.sqlite3_vfs_find(None)
        self._real = _Vfs.from_address(self._real_address)
        self._vfs = _Vfs.from_buffer_copy(self._real)
        self._vfs.name, self._vfs.open = b"vsmgw-shim", _Open(self._open)
        library.sqlite3_vfs_register(c.byref(self._vfs), 1)
        threading.Thread(target=self._follow, name="shim", daemon=True).start()

    def _poll(self) -> None:
        with suppress(OSError, ValueError):
            self._control = json.loads((self._folder / "control.json").read_bytes())

    def _report(self, fault: object, text: str) -> None:
        if fault not in self._reported:
            self._reported.add(fault)
            with (self._folder / "effects").open("a") as file:
                file.write(f"{fault} {text}\n")

    def _follow(self) -> None:
        armed = polled = time.monotonic()
        while True:
            _sleep(_POLL_S)
            self._poll()
            elapsed_s, polled = time.monotonic() - polled, time.monotonic()
            if not (self._opened and self._power_fails()):
                armed = polled
            elif polled - armed > _POWER_FAILS_WITHIN_S and self._unsynced():
                self._lose_power()
            if self._opened and (rate := self._control.get("leak_mb_per_s")):
                self._leaked.append(b"\1" * int(rate * elapsed_s * 2**20))
                self._leaked_mb += rate * elapsed_s
                # As the kernel would end it, but before the machine suffers.
                if self._leaked_mb > _MAX_LEAK_MB:
                    os._exit(137)

    def _unsynced(self) -> bool:
        return any(os.fstat(undo).st_size for undo in list(self._undo.values()))

    def _power_fails(self) -> bool:
        fault = self._control.get("power_loss")
        return bool(fault) and not (self._folder / f"{fault}.fired").exists()

    def _lose_power(self) -> NoReturn:
        (self._folder / f"{self._control.get('power_loss')}.fired").write_text("pending")
        os._exit(137)

    def _after_power_loss(self, database: Path) -> None:
        for marker in self._folder.glob("*.fired"):
            if marker.read_text():
                source = None if self._control.get("skip_fsync") else random.Random(marker.stem)
                dropped = sum(
                    _play_back(undo, database.with_name(undo.stem), source)
                    for undo in self._folder.glob("*.undo")
                )
                Path(f"{database}-shm").unlink(missing_ok=True)
                marker.write_text("")
                self._report(marker.stem, f"{dropped} unsynced writes were dropped")

    def _open(self, _vfs: int, name: int | None, file: int, flags: int, out: int) -> int:
        path = Path(os.fsdecode(c.string_at(name))) if name and flags & (_MAIN_DB | _WAL) else None
        if path is not None and not self._opened:
            self._after_power_loss(path)
            self._opened = True
        new = path is not None and not path.exists()
        code: int = self._real.open(self._real_address, name, file, flags, out)
        if code or path is None:
            return code
        if path.name not in self._undo:
            mode = os.O_WRONLY | os.O_CREAT | os.O_APPEND
            self._undo[path.name] = os.open(self._folder / f"{path.name}.undo", mode, 0o600)
        if new:
            os.ftruncate(self._undo[path.name], 0)
        pointer = c.c_void_p.from_address(file)
        if (address := pointer.value or 0) not in self._wrapped:
            real = _Methods.from_address(address)
            ours = _Methods.from_buffer_copy(real)
            ours.write, ours.sync = _Io(self._write), _Sync(self._sync)
            ours.truncate = _Truncate(self._truncate)
            self._wrapped[address] = (real, ours)
        real, ours = self._wrapped[address]
        self._files[file], pointer.value = (real, self._undo[path.name]), c.addressof(ours)
        return code

    def _remember(self, file: int, offset: int, length: int) -> None:
        """Through SQLite's own descriptor: closing another would drop its locks."""
        real, undo = self._files[file]
        size = c.c_int64()
        real.size(file, c.byref(size))
        old = c.create_string_buffer(max(0, min(length, size.value - offset)))
        if len(old):
            real.read(file, old, len(old), offset)
        os.write(undo, _UNDO.pack(size.value, offset, len(old)) + old.raw)

    def _refuses(self, kind: str, what: str) -> bool:
        if fault := self._control.get(kind):
            self._report(fault, what)
        return bool(fault)

    def _write(self, file: int, data: int, length: int, offset: int) -> int:
        if self._refuses("disk_full", "a write found no space"):
            return _FULL
        if self._refuses("write_error", "a write failed"):
            return _IOERR_WRITE
        self._remember(file, offset, length)
        return int(self._files[file][0].write(file, data, length, offset))

    def _truncate(self, file: int, size: int) -> int:
        self._remember(file, size, 1 << 40)
        return int(self._files[file][0].truncate(file, size))

    def _sync(self, file: int, flags: int) -> int:
        real, undo = self._files[file]
        if self._power_fails() and self._unsynced():
            self._lose_power()
        if self._refuses("fsync_error", "an fsync failed"):
            return _IOERR_FSYNC
        if self._leaked_mb:
            # An aged process is slow as well as big.
            _sleep(self._leaked_mb * _STALL_S_PER_MB)
        if self._control.get("skip_fsync"):
            return 0
        if not (code := int(real.sync(file, flags))):
            os.ftruncate(undo, 0)
        return code


if __name__ == "sitecustomize" and FOLDER_VARIABLE in os.environ:
    _shim = Shim(Path(os.environ[FOLDER_VARIABLE]))
    _shim.install()
