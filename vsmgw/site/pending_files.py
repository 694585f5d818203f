"""The files that one change of a site writes and deletes."""

import os
from pathlib import Path

from vsmgw import files

# Syncing each file is safest; past this many, one sync of everything is much quicker.
_SYNC_SINGLY = 50


class PendingFiles:
    """Writes files at once, and deletes files only after the registry has stopped naming them."""

    def __init__(self) -> None:
        self._written = 0
        # What the services are to be given. None deletes.
        self.changed: dict[Path, bytes | None] = {}

    def write(self, path: Path, data: bytes, mode: int) -> None:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._written += 1
        files.replace(path, data, mode, sync=self._written <= _SYNC_SINGLY)

    def add_key(self, path: Path, data: bytes) -> None:
        """A key of a service under a new name. It is there before the registry names it."""
        self.write(path, data, files.PRIVATE)
        self.changed[path] = data

    def delete_later(self, path: Path) -> None:
        self.changed[path] = None

    def sync(self) -> None:
        """Before the registry is published."""
        if self._written > _SYNC_SINGLY:
            os.sync()

    def finish(self) -> None:
        """After the registry is published."""
        for path, data in self.changed.items():
            if data is None:
                path.unlink(missing_ok=True)
        self.changed = {}


class BulkFiles(PendingFiles):
    """For thousands of new identities. It saves the draft of each file that did not exist.

    Nobody reads such a file before the registry names it, and by then it is synced.
    """

    def __init__(self) -> None:
        super().__init__()
        self._new: list[str] = []
        self._folders: dict[str, files.Folder] = {}

    def write(self, path: Path, data: bytes, mode: int) -> None:
        whole = str(path)
        folder, _, name = whole.rpartition("/")
        if folder not in self._folders:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._folders[folder] = files.Folder(path.parent)
        self._written += 1
        is_synced = self._written <= _SYNC_SINGLY
        try:
            self._folders[folder].create(name, data, mode, sync=is_synced)
        except FileExistsError:
            files.replace(path, data, mode, sync=is_synced)
        else:
            self._new.append(whole)

    def delete_new(self) -> None:
        """After a change that is not going to be saved."""
        for name in self._new:
            Path(name).unlink(missing_ok=True)
