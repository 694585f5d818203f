"""The formats in which meters send: bytes in, readings out, without I/O.

`FORMATS` is the only list of them. The gateway's topics, the causes in its metrics and the
detection of `vsmgw decode` all follow from it. To add a format, write a `Decoder` in a module of
its own, and add a line here.

`firmware` is not in the list, because it has no topic. Tasmota and its like publish on topics of
their own, and the site's registry says which meter is such a reader.
"""

from vsmgw.formats.format import Format
from vsmgw.formats.result import KEY_CAUSES

# What can go wrong with any stream of frames.
_FRAME_CAUSES = ("junk", "truncated", "checksum", "too_large", "empty")
# P1 and DLMS share a ciphered envelope, and with it what can go wrong inside.
_ENVELOPE_CAUSES = (*_FRAME_CAUSES, "malformed", *KEY_CAUSES, "unprotected")
_MBUS_CAUSES = (*_ENVELOPE_CAUSES, "unsupported", "foreign_meter")
_JSON_CAUSES = ("bad_json", "bad_time", "bad_obis", "bad_value", "bad_unit", "no_values")

# Where two formats fit equally well, detection takes the earlier.
FORMATS = (
    Format("SML", "sml", "vsmgw.formats.sml:SmlDecoder", (*_FRAME_CAUSES, "malformed")),
    # Before JSON, which rtl_433 prints its frames in.
    Format("M-Bus", "mbus", "vsmgw.formats.mbus:MbusDecoder", _MBUS_CAUSES),
    Format("JSON", "readings", "vsmgw.formats.json:JsonDecoder", (*_JSON_CAUSES, "too_large")),
    Format("P1", "p1", "vsmgw.formats.p1:P1Decoder", _ENVELOPE_CAUSES),
    Format("DLMS", "dlms", "vsmgw.formats.dlms:DlmsDecoder", _ENVELOPE_CAUSES),
)


def format_named(name: str) -> Format:
    """The name may be in upper or lower case, and without its hyphen. Raises KeyError."""
    for each in FORMATS:
        if each.name.lower().replace("-", "") == name.lower().replace("-", ""):
            return each
    raise KeyError(name)


def all_causes() -> tuple[str, ...]:
    """Each cause that any format gives for bad input, once."""
    return tuple(dict.fromkeys(cause for each in FORMATS for cause in each.causes))


# The gateway has a fast path for this one.
JSON = format_named("JSON")
