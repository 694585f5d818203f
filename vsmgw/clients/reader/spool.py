"""The folder in which frames wait for their PUBACK.

Each meter has a queue of its own, with an equal share of the room. So a meter that the gateway
refuses keeps its frames in order, and neither holds up the others nor takes their room.
"""

import secrets
from collections.abc import Collection
from pathlib import Path
from typing import Self

import msgspec

from vsmgw import files
from vsmgw.clients.reader.identity import METER_ID, Identity
from vsmgw.clients.reader.queue import Queue
from vsmgw.errors import InputError, check_version

VERSION = 1
MIN_BYTES_PER_METER = 16 << 10
# The mark of a site, whose code is too large for the reader.
_SITE_FILE = "vsmgw.toml"


class _Versioned(msgspec.Struct):
    version: int


class _Label(_Versioned):
    """spool.json: whose frames these are."""

    owner: Identity
    # The MQTT client id, by which a new connection replaces this reader's dead one.
    client_id: str


class Spool:
    """Holds the folder for one reader at a time."""

    def __init__(self, folder: Path, owner: Identity, meters: Collection[str], size: int) -> None:
        if size < MIN_BYTES_PER_METER * len(meters):
            raise InputError(f"--spool-size needs {MIN_BYTES_PER_METER >> 10}KiB for each meter")
        self.folder = folder
        # Those that are being read.
        self.meters = meters
        self.clock_file = folder / "clock.json"
        self.line_file = folder / "line"
        self._label_file = folder / "spool.json"
        self._queues_folder = folder / "queues"
        _make_private_folder(folder)
        try:
            self._lock = files.lock(folder / "lock")
        except BlockingIOError:
            raise InputError(f"another reader is using the spool {folder}") from None
        try:
            label = self._read_label()
            self._queues_folder.mkdir(0o700, exist_ok=True)
            waiting = self._meters_with_frames(size)
            self.client_id = self._claim(label, owner, has_frames=bool(waiting))
        except BaseException:
            self._lock.close()
            raise
        # A meter that is no longer read still gets its frames delivered.
        names = sorted({*meters, *waiting})
        share = size // len(names)
        self.queues = {name: Queue(self._queues_folder / name, share) for name in names}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def waiting_bytes(self) -> int:
        return sum(queue.waiting_bytes() for queue in self.queues.values())

    def sync(self) -> None:
        for queue in self.queues.values():
            queue.sync()

    def _read_label(self) -> _Label | None:
        try:
            content = self._label_file.read_bytes()
            version = msgspec.json.decode(content, type=_Versioned).version
            check_version(f"the spool {self.folder}", version, VERSION)
            return msgspec.json.decode(content, type=_Label)
        except FileNotFoundError:
            return None
        except ValueError:
            raise InputError(
                f"{self._label_file} is damaged: delete it if the spool is this certificate's"
            ) from None

    def _meters_with_frames(self, size: int) -> list[str]:
        folders = [path for path in self._queues_folder.iterdir() if METER_ID.fullmatch(path.name)]
        return [path.name for path in folders if Queue(path, size).waiting_bytes()]

    def _claim(self, label: _Label | None, owner: Identity, *, has_frames: bool) -> str:
        """Returns the client id. A spool without frames may change hands."""
        if label is not None and label.owner == owner:
            return label.client_id
        if label is not None and has_frames:
            raise InputError(
                f"the spool {self.folder} holds frames of {label.owner}, "
                f"but the certificate is of {owner}: give each its own --spool"
            )
        label = _Label(VERSION, owner, f"vsmgw-read-{secrets.token_hex(6)}")
        files.replace(self._label_file, msgspec.json.encode(label), files.PRIVATE)
        return label.client_id


def _make_private_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the spool {folder} is not a folder")
    if (folder / _SITE_FILE).exists():
        raise InputError(f"{folder} is a site: give --spool a folder of its own")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    # A folder with other things in it keeps its mode. The frames lie in a private one below it.
    if not any(folder.iterdir()):
        folder.chmod(0o700)
        files.sync_folder(folder.parent)
