import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.samples import crc16
from vsmgw.formats import checksums


@pytest.mark.parametrize(
    ("function", "check"),
    [(checksums.x25, 0x906E), (checksums.kermit, 0x2189), (checksums.arc, 0xBB3D)],
)
def test_standard_check_value(function, check):
    assert function(b"123456789") == check


@given(st.binary(max_size=40), st.integers(1, 20))
def test_agrees_with_the_definition(piece, repeats):
    data = piece * repeats
    assert checksums.x25(data) == crc16(data, 0x8408, 0xFFFF) ^ 0xFFFF
    assert checksums.kermit(data) == crc16(data, 0x8408, 0)
    assert checksums.arc(data) == crc16(data, 0xA001, 0)
