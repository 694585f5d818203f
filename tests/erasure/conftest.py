import pytest

from tests.erasure.households import Households


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def store_settings(request):
    """For `make_rig`."""
    if request.param == "sqlite":
        return {}
    return {"store": {"url": request.getfixturevalue("postgres").url}}


@pytest.fixture
def empty(make_rig, store_settings):
    return Households(make_rig(**store_settings).site)


@pytest.fixture
def homes(empty):
    return empty.fill()


@pytest.fixture
def on_sqlite(make_rig):
    return Households(make_rig().site).fill()
