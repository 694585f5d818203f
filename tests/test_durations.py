import random
from decimal import Decimal

import pytest

from vsmgw.durations import parse_duration
from vsmgw.errors import InputError

SECOND_US = 10**6
SPELLINGS = {
    1: "us µs",
    1000: "ms millisecond milliseconds",
    SECOND_US: "s sec secs second seconds sekunden",
    60 * SECOND_US: "m min mins minute minutes minuten",
    3600 * SECOND_US: "h hr hrs hour hours std stunde stunden",
    86_400 * SECOND_US: "d day days tag tage",
    604_800 * SECOND_US: "wk week weeks woche wochen",
}
WORDS = [(word, length_us) for length_us, words in SPELLINGS.items() for word in words.split()]


@pytest.mark.parametrize(("word", "length_us"), WORDS)
def test_every_spelling_of_a_unit(word, length_us):
    assert parse_duration(f"3{word}").microseconds() == 3 * length_us
    assert parse_duration(f"3 {word}").seconds() == pytest.approx(3 * length_us / SECOND_US)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("0", 0),
        ("1.5h", 5400),
        (".5h", 1800),
        ("2.d", 172_800),
        ("1e3s", 1000),
        ("1E-1 MIN", 6),
        ("+2s", 2),
        ("-2s", -2),
        ("  2 Tage\n", 172_800),
        ("1M", 60),
        ("1e-99999999999999999999", 0),
    ],
)
def test_numbers_case_and_spaces(text, seconds):
    assert parse_duration(text).seconds() == seconds


@pytest.mark.parametrize(
    "text", ["", "h", "1mo", "1 month", "1y", "1w", "1h30m", "1,5h", "1  h", "nan", "inf", "1e999"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="is not a duration"):
        parse_duration(text)


def test_only_a_bare_number_takes_the_default_unit():
    assert parse_duration("2") == (Decimal(2), None)
    assert parse_duration("2").seconds("h") == 7200
    assert parse_duration("2").microseconds("ms") == 2000
    assert parse_duration("2s").seconds("h") == 2


def test_microseconds_are_exact():
    rng = random.Random(1)
    for _ in range(5000):
        word, length_us = rng.choice(WORDS)
        whole = rng.randrange(10**9)
        millionths = rng.randrange(10**6)
        expected_us = whole * length_us + millionths * length_us // 10**6
        duration = parse_duration(f"{whole}.{millionths:06}{word}")
        assert duration.microseconds() == expected_us
