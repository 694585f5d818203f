"""M-Bus frames on their topic, through a running gateway."""

from tests.formats.meter_bus import frame, frames
from tests.gateway.helpers import first_meter, quarantine, send, stored


def test_each_form_is_stored_and_a_broken_frame_costs_no_other(make_rig):
    rig = make_rig().start("concentrator", "gateway")
    meter = first_meter(rig)
    wired = frame("01 16 01", link="wired")
    heard = frame("01 16 04", crcs=False)
    payloads = [
        wired[:-2] + b"\0\x16",
        wired,
        frame("01 16 02", link="B")[:-4],
        *frames("01 16 02", fragment_bytes=5),
        frame("01 16 03", crcs=False).hex().encode(),
        b"T1;1;1;2025-01-14 07:15:00.000;97;102;12345678;0x" + heard.hex().encode(),
        # The same telegram from a second receiver.
        frame("01 16 04"),
    ]

    send(rig, meter, payloads, "mbus")

    volumes = [each["values"]["8-0:1.0.0"]["value"] for each in stored(rig, meter)]
    assert volumes == ["1", "2", "3", "4"]
    assert sorted(each["cause"] for each in quarantine(rig, meter)) == ["checksum", "truncated"]
