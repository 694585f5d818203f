import pytest

from tests.compat.versions import RELEASES, unpack

STORES = ["sqlite", pytest.param("postgres", marks=pytest.mark.slow)]


@pytest.fixture(scope="session", params=RELEASES)
def release_number(request):
    return request.param


@pytest.fixture(scope="session")
def release(release_number, tmp_path_factory):
    return unpack(release_number, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session", params=STORES)
def store_url(request):
    """For `init --store`."""
    return request.getfixturevalue("postgres").url if request.param == "postgres" else "sqlite:"
