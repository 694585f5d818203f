"""One call's work grows with its bytes, whatever is held back and however short the lines are."""

import pytest

from meter_emulator.encoders import dlms
from tests.formats.meter_bus import MBUS, VOLUME, frames
from tests.formats.push import DLMS, WITHOUT_KEYS
from vsmgw.formats.dlms import scanner as dlms_scanner
from vsmgw.formats.dlms.assembly import MAX_FRAMES
from vsmgw.formats.mbus import scanner as mbus_scanner

HELD = {
    "fragments": (MBUS.decoder, frames(VOLUME * 50, fragment_bytes=4)[:60], b"e5"),
    "segments": (DLMS, dlms.hdlc(100)([b"\x0f" + bytes(8000)])[: MAX_FRAMES - 1], b"7e"),
    "an unfinished list": (
        DLMS,
        [bytes.fromhex("e6e700 0f 40000000 00 01821fff") + bytes(6000)],
        b"00",
    ),
}


@pytest.mark.parametrize("case", HELD)
def test_short_lines_do_not_have_held_bytes_scanned_again_and_again(case, monkeypatch):
    decoder, parts, line = HELD[case]
    held = b"".join(parts)
    rest = decoder.decode(held.hex().encode() + b"\n", WITHOUT_KEYS).rest
    assert bytes.fromhex(rest.decode()) == held

    scanned = []
    scanner = dlms_scanner.Scanner if decoder is DLMS else mbus_scanner.Scanner
    begin = scanner.__init__

    def counting(self, data, **options):
        scanned.append(len(data))
        begin(self, data, **options)

    monkeypatch.setattr(scanner, "__init__", counting)
    lines = 1365
    decoded = decoder.decode(rest + (line + b"\n") * lines, WITHOUT_KEYS)
    assert bytes.fromhex(decoded.rest.decode()).startswith(held)
    assert len(held) < sum(scanned) < 4 * (len(held) + lines)
