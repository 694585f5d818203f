"""Runs inside a service under test, as its `sitecustomize`, on the standard library alone.

It is a SQLite VFS that can fail, and that can lose power: before each write, the old bytes go to
an undo file, which a sync empties. After a power loss the undo files are played back before
SQLite opens anything. It also leaks memory when told to.

The campaign steers it through `control.json`, and reads what it did from `effects`.
"""

import _sqlite3
import ctypes
import json
import os
import random
import struct
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

FOLDER_VARIABLE = "VSMGW_SHIM_FOLDER"

# From sqlite3.h.
_SQLITE_FULL = 13
_SQLITE_IOERR_WRITE = 778
_SQLITE_IOERR_FSYNC = 1034
_SQLITE_OPEN_MAIN_DB = 0x100
_SQLITE_OPEN_WAL = 0x80000

_KILLED_EXIT_CODE = 137
_POLL_S = 0.02
# A store that never syncs must still lose power.
_POWER_FAILS_WITHIN_S = 1.0
_STALL_S_PER_MB = 0.0005
_MAX_LEAK_MB = 400
# An undo record's head: the file's size before, the old bytes' offset, and how many follow.
_UNDO_HEAD = struct.Struct("qqq")

# libfaketime breaks time.sleep.
_sleep = threading.Event().wait

_Open = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p
)
_Io = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int, ctypes.c_int64)
_Truncate = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int64)
_Sync = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)
_Size = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.POINTER(ctypes.c_int64))


class _Vfs(ctypes.Structure):
    """sqlite3_vfs, version 3."""

    _fields_ = (
        ("numbers", ctypes.c_int * 3),
        ("next", ctypes.c_void_p),
        ("name", ctypes.c_char_p),
        ("data", ctypes.c_void_p),
        ("open", _Open),
        ("others", ctypes.c_void_p * 15),
    )


class _Methods(ctypes.Structure):
    """sqlite3_io_methods, version 3."""

    _fields_ = (
        ("version", ctypes.c_int),
        ("close", ctypes.c_void_p),
        ("read", _Io),
        ("write", _Io),
        ("truncate", _Truncate),
        ("sync", _Sync),
        ("size", _Size),
        ("others", ctypes.c_void_p * 12),
    )


class _OpenFile(NamedTuple):
    real: _Methods
    undo_fd: int


def _play_back(undo: Path, target: Path, source: random.Random | None) -> int:
    """Takes back the unsynced writes, and returns how many.

    With a source of chance, some of the earlier ones may have reached the disk after all.
    """
    data = undo.read_bytes()
    records = []
    at = 0
    while at + _UNDO_HEAD.size <= len(data):
        size, offset, length = _UNDO_HEAD.unpack_from(data, at)
        at += _UNDO_HEAD.size + length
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
    """Stands between SQLite and its real VFS, and does what `control.json` asks for."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._control: dict[str, Any] = {}
        self._reported: set[object] = set()
        self._leaked: list[bytes] = []
        self._leaked_mb = 0.0
        self._opened = False
        # By SQLite's file pointer.
        self._files: dict[int, _OpenFile] = {}
        self._undo_fds: dict[str, int] = {}
        # By the address of a real method table: that table, and our copy, which must stay alive.
        self._wrapped: dict[int, tuple[_Methods, _Methods]] = {}
        self._poll()

    def install(self) -> None:
        library = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
        library.sqlite3_vfs_find.restype = ctypes.c_void_p
        self._real_address = library.sqlite3_vfs_find(None)
        self._real = _Vfs.from_address(self._real_address)
        self._vfs = _Vfs.from_buffer_copy(self._real)
        self._vfs.name = b"vsmgw-shim"
        self._vfs.open = _Open(self._open)
        library.sqlite3_vfs_register(ctypes.byref(self._vfs), 1)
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
        """The shim's own thread. It reads the orders, and carries out those that need no I/O."""
        last_poll = time.monotonic()
        last_safe = last_poll
        while True:
            _sleep(_POLL_S)
            self._poll()
            now = time.monotonic()
            if not (self._opened and self._power_fails()):
                last_safe = now
            elif now - last_safe > _POWER_FAILS_WITHIN_S and self._unsynced():
                self._lose_power()
            leak_mb_per_s = self._control.get("leak_mb_per_s")
            if self._opened and leak_mb_per_s:
                self._leak(leak_mb_per_s * (now - last_poll))
            last_poll = now

    def _leak(self, size_mb: float) -> None:
        self._leaked.append(b"\1" * int(size_mb * 2**20))
        self._leaked_mb += size_mb
        # As the kernel would end it, but before the machine suffers.
        if self._leaked_mb > _MAX_LEAK_MB:
            os._exit(_KILLED_EXIT_CODE)

    def _unsynced(self) -> bool:
        return any(os.fstat(undo).st_size for undo in list(self._undo_fds.values()))

    def _power_fails(self) -> bool:
        fault = self._control.get("power_loss")
        return bool(fault) and not (self._folder / f"{fault}.fired").exists()

    def _lose_power(self) -> NoReturn:
        """The marker stays, so that the fault fires once. It has text until the play-back."""
        (self._folder / f"{self._control.get('power_loss')}.fired").write_text("pending")
        os._exit(_KILLED_EXIT_CODE)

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
        if not (name and flags & (_SQLITE_OPEN_MAIN_DB | _SQLITE_OPEN_WAL)):
            return int(self._real.open(self._real_address, name, file, flags, out))
        path = Path(os.fsdecode(ctypes.string_at(name)))
        if not self._opened:
            self._after_power_loss(path)
            self._opened = True
        is_new = not path.exists()
        code = int(self._real.open(self._real_address, name, file, flags, out))
        if not code:
            undo_fd = self._undo_fd(path)
            if is_new:
                os.ftruncate(undo_fd, 0)
            self._intercept(file, undo_fd)
        return code

    def _undo_fd(self, path: Path) -> int:
        if path.name not in self._undo_fds:
            mode = os.O_WRONLY | os.O_CREAT | os.O_APPEND
            self._undo_fds[path.name] = os.open(self._folder / f"{path.name}.undo", mode, 0o600)
        return self._undo_fds[path.name]

    def _intercept(self, file: int, undo_fd: int) -> None:
        """A sqlite3_file begins with a pointer to its methods. This points it at ours."""
        methods_pointer = ctypes.c_void_p.from_address(file)
        address = methods_pointer.value or 0
        if address not in self._wrapped:
            real = _Methods.from_address(address)
            ours = _Methods.from_buffer_copy(real)
            ours.write = _Io(self._write)
            ours.sync = _Sync(self._sync)
            ours.truncate = _Truncate(self._truncate)
            self._wrapped[address] = (real, ours)
        real, ours = self._wrapped[address]
        self._files[file] = _OpenFile(real, undo_fd)
        methods_pointer.value = ctypes.addressof(ours)

    def _save_for_undo(self, file: int, offset: int, length: int) -> None:
        """Saves the old bytes. SQLite reads them, since closing a second file drops its locks."""
        real, undo = self._files[file]
        size = ctypes.c_int64()
        real.size(file, ctypes.byref(size))
        old = ctypes.create_string_buffer(max(0, min(length, size.value - offset)))
        if len(old):
            real.read(file, old, len(old), offset)
        os.write(undo, _UNDO_HEAD.pack(size.value, offset, len(old)) + old.raw)

    def _refuses(self, kind: str, what: str) -> bool:
        if fault := self._control.get(kind):
            self._report(fault, what)
        return bool(fault)

    def _write(self, file: int, data: int, length: int, offset: int) -> int:
        if self._refuses("disk_full", "a write found no space"):
            return _SQLITE_FULL
        if self._refuses("write_error", "a write failed"):
            return _SQLITE_IOERR_WRITE
        self._save_for_undo(file, offset, length)
        return int(self._files[file].real.write(file, data, length, offset))

    def _truncate(self, file: int, size: int) -> int:
        self._save_for_undo(file, size, 1 << 40)
        return int(self._files[file].real.truncate(file, size))

    def _sync(self, file: int, flags: int) -> int:
        real, undo = self._files[file]
        if self._power_fails() and self._unsynced():
            self._lose_power()
        if self._refuses("fsync_error", "an fsync failed"):
            return _SQLITE_IOERR_FSYNC
        if self._leaked_mb:
            # An aged process is slow as well as big.
            _sleep(self._leaked_mb * _STALL_S_PER_MB)
        if self._control.get("skip_fsync"):
            return 0
        code = int(real.sync(file, flags))
        if not code:
            os.ftruncate(undo, 0)
        return code


if __name__ == "sitecustomize" and FOLDER_VARIABLE in os.environ:
    _shim = Shim(Path(os.environ[FOLDER_VARIABLE]))
    _shim.install()
