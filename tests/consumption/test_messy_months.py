"""Under the messy emulator, each month is within 0.1 % of its true energy, or is incomplete."""

import pytest

from loadtests.studies.consumption_accuracy import CALM, ENTERED, RHYTHMS, other_media, outcomes
from vsmgw.consumption import validation
from vsmgw.site.setup import create_site

# A month of readings each minute takes seconds to make up.
SLOWER = [rhythm for rhythm in RHYTHMS if rhythm.every_s >= 900]


@pytest.mark.slow
def test_a_complete_month_is_right_and_most_are_complete(tmp_path):
    found = list(outcomes(create_site(tmp_path / "site", 48), seed=1, rhythms=SLOWER))
    assert [each for each in found if each.is_wrong] == []
    assert len({each.row.from_us for each in found}) == 2
    assert all(each.is_complete for each in found if each.fate == CALM)
    entered = [each.is_complete for each in found if each.fate == ENTERED]
    assert entered.count(True) >= 0.75 * len(entered)


@pytest.mark.slow
def test_a_swap_that_passes_for_use_is_found_out(tmp_path, monkeypatch):
    monkeypatch.setattr(validation, "_doubtful_steps", lambda *_: [])
    found = outcomes(create_site(tmp_path / "site", 2), seed=1, rhythms=SLOWER)
    assert any(each.is_wrong for each in found)


@pytest.mark.slow
def test_the_same_holds_for_gas_water_and_heat(tmp_path):
    found = list(other_media(create_site(tmp_path / "site", 24), seed=1))
    assert [each for each in found if each.is_wrong] == []
    assert {each.is_complete for each in found} == {True, False}
