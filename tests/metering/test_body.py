import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.telegrams import readings
from vsmgw.metering import body


@given(readings(), st.none() | st.text('a|,="\\ä'), st.sampled_from(["ok", "a|b"]))
def test_a_reading_comes_back_as_it_was(reading, serial, status):
    reading.serial = serial
    reading.status = status
    assert body.unpack(reading.time_us, body.pack(reading)) == reading


@pytest.mark.parametrize(
    "data", [b"", b"a=W", b"a|1", b"a=W|1,2", b"a=W|1e3", b"a=W|01", b"a=W|NaN", b"a=W|1|{"]
)
def test_anything_else_is_refused(data):
    with pytest.raises(ValueError):
        body.unpack(0, data)


@pytest.mark.parametrize(
    ("other", "same"),
    [
        (b"b=V,a=W|2.00,1", True),
        (b'a=W,b=V|1,2|{"status":"late"}', True),
        (b"a=W,b=V|1,2.000000000000000000000000000001", False),
        (b"a=W,b=A|1,2", False),
        (b"a=W|1", False),
    ],
)
def test_what_makes_a_reading_another(other, same):
    assert body.same_values(b"a=W,b=V|1,2", other) == same
