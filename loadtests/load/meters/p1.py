"""A meter with a P1 port: a DSMR telegram with eight values, a checksum, and no time."""

from loadtests.load.meters.telegram import TelegramMeter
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


class P1Meter(TelegramMeter):
    """Its telegrams are not unique, so a gateway knows a resend only by MQTT's flag and id."""

    def __init__(self, name: str, seed: int) -> None:
        super().__init__(name, seed)
        self._serial_as_hex = self._serial.hex().upper().encode()

    def payload(self, number: int, due_us: int) -> bytes:
        imported, exported, total, first, second, third, volts, hertz = self._values(number, due_us)
        telegram = _TELEGRAM % (
            self._serial_as_hex,
            *divmod(imported, 10_000),
            *divmod(exported, 10_000),
            *divmod(total, 1000),
            *divmod(first, 1000),
            *divmod(second, 1000),
            *divmod(third, 1000),
            *divmod(volts, 10),
            *divmod(hertz, 100),
        )
        return b"%b%04X\r\n" % (telegram, arc(telegram))
