import pytest

from vsmgw.site.setup import create_site


@pytest.fixture(scope="module", params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def site(request, tmp_path_factory):
    """Its tests keep apart by adding their own flats."""
    settings = {}
    if request.param == "postgres":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    return create_site(tmp_path_factory.mktemp("consumption") / "site", 1, settings=settings)
