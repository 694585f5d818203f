import pytest

from vsmgw.analysis import load


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Loads text or bytes as a file."""
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path, **options)

    return read
