"""A meter with a P1 port: a DSMR telegram with eight values, a checksum, and no time."""

from loadtests.load.meters.model import SAMPLES, MeterModel, numbered_phases
from vsmgw.formats.checksums import arc

_TELEGRAM = (
    b"/ISK5\\2M550T-1012\r\n\r\n"
    b"1-3:0.2.8(50)\r\n"
    b"0-0:96.1.1(%b)\r\n"
    b"1-0:1.8.0(%06d.%04d*kWh)\r\n"
    b"1-0:2.8.0(%06d.%04d*kWh)\r\n"
    b"1-0:1.7.0(%02d.%03d*kW)\r\n"
    b"1-0:21.7.0(%02d.%03d*kW)\r\n"
    b"1-0:41.7.0(%02d.%03d*kW)\r\n"
    b"1-0:61.7.0(%02d.%03d*kW)\r\n"
    b"1-0:32.7.0(%03d.%d*V)\r\n"
    b"1-0:14.7.0(%02d.%02d*Hz)\r\n"
    b"!"
)
_BODY = (
    b"1-0:1.8.0=Wh,1-0:2.8.0=Wh,1-0:1.7.0=W,1-0:21.7.0=W,1-0:41.7.0=W,1-0:61.7.0=W,"
    b'1-0:32.7.0=V,1-0:14.7.0=Hz|%d.%d,%d.%d,%d,%d,%d,%d,%d.%d,%d.%02d|{"serial":"%b"}'
)


class P1Meter(MeterModel):
    """Its telegrams are not unique, so a gateway knows a resend only by MQTT's flag and id."""

    def __init__(self, name: str, seed: int) -> None:
        super().__init__(name, seed)
        self._serial = b"1EMH00%08d" % self._serial_number
        self._serial_as_hex = self._serial.hex().upper().encode()

    def payload(self, number: int, due_us: int) -> bytes:
        first_w, second_w = numbered_phases(number)
        third_w, decivolts, centihertz = self._samples[(self._first_sample + number) % SAMPLES]
        telegram = _TELEGRAM % (
            self._serial_as_hex,
            *divmod(self._import_offset + due_us // 1_000_000, 10_000),
            *divmod(self._exported_tenths, 10_000),
            *divmod(first_w + second_w + third_w, 1000),
            *divmod(first_w, 1000),
            *divmod(second_w, 1000),
            *divmod(third_w, 1000),
            *divmod(decivolts, 10),
            *divmod(centihertz, 100),
        )
        return b"%b%04X\r\n" % (telegram, arc(telegram))

    def body(self, number: int, due_us: int) -> bytes:
        first_w, second_w = numbered_phases(number)
        third_w, decivolts, centihertz = self._samples[(self._first_sample + number) % SAMPLES]
        return _BODY % (
            *divmod(self._import_offset + due_us // 1_000_000, 10),
            *divmod(self._exported_tenths, 10),
            first_w + second_w + third_w,
            first_w,
            second_w,
            third_w,
            *divmod(decivolts, 10),
            *divmod(centihertz, 100),
            self._serial,
        )
