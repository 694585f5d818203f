import pytest

from vsmgw.metering import obis


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("1-0:1.8.0", "1-0:1.8.0"),
        ("1-0:01.08.00*255", "1-0:1.8.0"),
        ("1.0.1.8.0.255", "1-0:1.8.0"),
        ("1-0:1.8.0&03", "1-0:1.8.0*3"),
    ],
)
def test_spellings_have_one_canonical_form(text, code):
    assert obis.normalize(text) == code


@pytest.mark.parametrize("text", ["", "1.8.0", "1-0:1.8.256", "1-0:1.8.0\n", "1-0:1.8.٠", "a=b"])
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="not an OBIS code"):
        obis.normalize(text)


@pytest.mark.parametrize(
    ("code", "unit"),
    [
        ("1-0:1.8.0", "Wh"),
        ("1-0:2.8.1*3", "Wh"),
        ("1-0:3.8.0", "varh"),
        ("1-0:16.7.0", "W"),
        ("1-0:76.7.0", "W"),
        ("1-0:52.7.0", "V"),
        ("1-0:71.7.0", "A"),
        ("1-0:14.7.0", "Hz"),
        ("0-2:24.2.1", "m3"),
        ("7-0:3.0.0", "m3"),
        ("1-0:13.7.0", None),
        ("1-0:32.32.0", None),
        ("0-0:96.14.0", None),
    ],
)
def test_standard_unit(code, unit):
    assert obis.standard_unit(code) == unit
