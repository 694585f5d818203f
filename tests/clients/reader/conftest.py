import itertools

import pytest

from tests.clients.reader.helpers import Pty, Reader
from vsmgw.cli import cli

_NUMBERS = itertools.count(1)


@pytest.fixture
def make_reader(tmp_path):
    readers = []

    def make(rig, *args):
        readers.append(Reader(rig, tmp_path, *args))
        return readers[-1]

    yield make
    for reader in readers:
        if reader.process is not None:
            reader.process.kill()
            reader.process.wait()


@pytest.fixture
def reader(shared, make_reader):
    """For a new meter of the module's running site."""
    name = f"meter-{next(_NUMBERS)}"
    words = ["meter", "add", str(shared.root), name, "--gateway", "gw-00001"]
    cli.main(words, standalone_mode=False)
    return make_reader(shared, name)


@pytest.fixture
def pty(tmp_path):
    port = Pty(tmp_path / "ttyMETER")
    yield port
    port.unplug()
