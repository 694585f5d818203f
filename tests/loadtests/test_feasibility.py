"""A scenario that cannot run somewhere is refused with a way out."""

from tests.support import vsmgw


def test_endurance_on_postgres_says_what_to_change(tmp_path):
    flags = ("--runtime", "process", "--store", "postgres", "--out", tmp_path / "out")
    said = vsmgw("campaign", "endurance", *flags, code=2).stderr
    assert "remove of_each_kind from [at_least]" in said
