"""Finds the ports that a process has open, in Linux's /proc."""

from contextlib import suppress
from pathlib import Path

_PROTOCOL_OF_TABLE = {"tcp": "tcp", "tcp6": "tcp", "udp": "udp", "udp6": "udp"}
_LOCAL_ADDRESS_COLUMN = 1
_INODE_COLUMN = 9


def of_process(pid: int) -> set[str] | None:
    """Each like 8883/tcp. None if the system does not tell."""
    process = Path("/proc", str(pid))
    try:
        descriptors = list((process / "fd").iterdir())
    except OSError:
        return None
    open_files = set()
    for descriptor in descriptors:
        with suppress(OSError):
            open_files.add(str(descriptor.readlink()))
    ports = set()
    for table, protocol in _PROTOCOL_OF_TABLE.items():
        # A machine without IPv6 lacks two of the tables.
        with suppress(OSError):
            _heading, *lines = (process / "net" / table).read_text().splitlines()
            for columns in map(str.split, lines):
                if f"socket:[{columns[_INODE_COLUMN]}]" in open_files:
                    _, _, port = columns[_LOCAL_ADDRESS_COLUMN].partition(":")
                    ports.add(f"{int(port, 16)}/{protocol}")
    return ports
