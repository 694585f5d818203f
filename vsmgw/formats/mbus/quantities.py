"""What each VIF measures, and in which unit: the tables of EN 13757-3."""

from decimal import Decimal
from enum import IntEnum
from typing import NamedTuple


class Quantity(IntEnum):
    """What a record measures. The number is group C of its code where OBIS has none for it."""

    ENERGY = 128
    VOLUME = 129
    MASS = 130
    POWER = 131
    VOLUME_FLOW = 132
    MASS_FLOW = 133
    FLOW_TEMPERATURE = 134
    RETURN_TEMPERATURE = 135
    TEMPERATURE_DIFFERENCE = 136
    EXTERNAL_TEMPERATURE = 137
    PRESSURE = 138
    ALLOCATOR_UNITS = 139
    VOLTAGE = 140
    CURRENT = 141
    FREQUENCY = 142
    REACTIVE_ENERGY = 143
    APPARENT_ENERGY = 144
    REACTIVE_POWER = 145
    APPARENT_POWER = 146
    CUMULATED_MAXIMUM_POWER = 147
    VOLTAGE_ANGLE = 148
    CURRENT_ANGLE = 149
    HUMIDITY = 150
    CARBON_DIOXIDE = 151
    TEMPERATURE_LIMIT = 152
    SIGNAL_LEVEL = 153
    CREDIT = 154
    DEBIT = 155
    DIMENSIONLESS = 156
    NAMED_IN_TEXT = 157
    ON_TIME = 160
    OPERATING_TIME = 161
    AVERAGING_DURATION = 162
    ACTUALITY_DURATION = 163
    BATTERY_OPERATING_TIME = 164
    BATTERY_LIFE_LEFT = 165
    ERROR_FLAGS = 170
    DIGITAL_INPUT = 171
    DIGITAL_OUTPUT = 172
    REMOTE_CONTROL = 173
    RESET_COUNTER = 174
    CUMULATION_COUNTER = 175
    SUPPLIER_INFORMATION = 176
    FABRICATION_NUMBER = 180
    ENHANCED_ID = 181
    CUSTOMER_LOCATION = 182
    CUSTOMER = 183
    DEVICE_TYPE = 184
    PARAMETER_SET = 185
    MODEL_VERSION = 186
    HARDWARE_VERSION = 187
    FIRMWARE_VERSION = 188
    SOFTWARE_VERSION = 189

    @property
    def is_measured(self) -> bool:
        """The others are durations, states and numbers that name something. They have no sign."""
        return self < Quantity.ON_TIME

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class Scale(NamedTuple):
    """A record's number, times the factor and ten to the power, is in this unit."""

    quantity: Quantity
    unit: str | None = None
    power: int = 0
    factor: Decimal | int = 1


# Seconds, minutes, hours and days.
SECONDS = (1, 60, 3600, 86400)
_CUBIC_FOOT_M3 = Decimal("0.028316846592")


def _decades(first: int, count: int, scale: Scale) -> dict[int, Scale]:
    """Codes that follow each other, each with ten times the unit of the one before."""
    return {first + step: scale._replace(power=scale.power + step) for step in range(count)}


def _durations(first: int, quantity: Quantity) -> dict[int, Scale]:
    return {first + step: Scale(quantity, "s", 0, factor) for step, factor in enumerate(SECONDS)}


PRIMARY = {
    **_decades(0x00, 8, Scale(Quantity.ENERGY, "Wh", -3)),
    **_decades(0x08, 8, Scale(Quantity.ENERGY, "J")),
    **_decades(0x10, 8, Scale(Quantity.VOLUME, "m3", -6)),
    **_decades(0x18, 8, Scale(Quantity.MASS, "kg", -3)),
    **_durations(0x20, Quantity.ON_TIME),
    **_durations(0x24, Quantity.OPERATING_TIME),
    **_decades(0x28, 8, Scale(Quantity.POWER, "W", -3)),
    **_decades(0x30, 8, Scale(Quantity.POWER, "J/h")),
    **_decades(0x38, 8, Scale(Quantity.VOLUME_FLOW, "m3/h", -6)),
    **_decades(0x40, 8, Scale(Quantity.VOLUME_FLOW, "m3/h", -7, factor=60)),
    **_decades(0x48, 8, Scale(Quantity.VOLUME_FLOW, "m3/h", -9, factor=3600)),
    **_decades(0x50, 8, Scale(Quantity.MASS_FLOW, "kg/h", -3)),
    **_decades(0x58, 4, Scale(Quantity.FLOW_TEMPERATURE, "°C", -3)),
    **_decades(0x5C, 4, Scale(Quantity.RETURN_TEMPERATURE, "°C", -3)),
    **_decades(0x60, 4, Scale(Quantity.TEMPERATURE_DIFFERENCE, "K", -3)),
    **_decades(0x64, 4, Scale(Quantity.EXTERNAL_TEMPERATURE, "°C", -3)),
    **_decades(0x68, 4, Scale(Quantity.PRESSURE, "bar", -3)),
    0x6E: Scale(Quantity.ALLOCATOR_UNITS),
    **_durations(0x70, Quantity.AVERAGING_DURATION),
    **_durations(0x74, Quantity.ACTUALITY_DURATION),
    0x78: Scale(Quantity.FABRICATION_NUMBER),
    0x79: Scale(Quantity.ENHANCED_ID),
}
_AFTER_FB = {
    **_decades(0x00, 2, Scale(Quantity.ENERGY, "Wh", 5)),
    **_decades(0x02, 2, Scale(Quantity.REACTIVE_ENERGY, "varh", 3)),
    **_decades(0x04, 2, Scale(Quantity.APPARENT_ENERGY, "VAh", 3)),
    **_decades(0x08, 2, Scale(Quantity.ENERGY, "J", 8)),
    **_decades(0x0C, 4, Scale(Quantity.ENERGY, "cal", 5)),
    **_decades(0x10, 2, Scale(Quantity.VOLUME, "m3", 2)),
    **_decades(0x14, 4, Scale(Quantity.REACTIVE_POWER, "var")),
    **_decades(0x18, 2, Scale(Quantity.MASS, "kg", 5)),
    **_decades(0x1A, 2, Scale(Quantity.HUMIDITY, "%", -1)),
    0x20: Scale(Quantity.VOLUME, "m3", 0, _CUBIC_FOOT_M3),
    0x21: Scale(Quantity.VOLUME, "m3", -1, _CUBIC_FOOT_M3),
    **_decades(0x28, 2, Scale(Quantity.POWER, "W", 5)),
    0x2A: Scale(Quantity.VOLTAGE_ANGLE, "°", -1),
    0x2B: Scale(Quantity.CURRENT_ANGLE, "°", -1),
    **_decades(0x2C, 4, Scale(Quantity.FREQUENCY, "Hz", -3)),
    **_decades(0x30, 2, Scale(Quantity.POWER, "J/h", 8)),
    **_decades(0x34, 4, Scale(Quantity.APPARENT_POWER, "VA")),
    **_decades(0x74, 4, Scale(Quantity.TEMPERATURE_LIMIT, "°C", -3)),
    **_decades(0x78, 8, Scale(Quantity.CUMULATED_MAXIMUM_POWER, "W", -3)),
}
_AFTER_FD = {
    **_decades(0x00, 4, Scale(Quantity.CREDIT, None, -3)),
    **_decades(0x04, 4, Scale(Quantity.DEBIT, None, -3)),
    0x09: Scale(Quantity.DEVICE_TYPE),
    0x0B: Scale(Quantity.PARAMETER_SET),
    0x0C: Scale(Quantity.MODEL_VERSION),
    0x0D: Scale(Quantity.HARDWARE_VERSION),
    0x0E: Scale(Quantity.FIRMWARE_VERSION),
    0x0F: Scale(Quantity.SOFTWARE_VERSION),
    0x10: Scale(Quantity.CUSTOMER_LOCATION),
    0x11: Scale(Quantity.CUSTOMER),
    0x17: Scale(Quantity.ERROR_FLAGS),
    0x1A: Scale(Quantity.DIGITAL_OUTPUT),
    0x1B: Scale(Quantity.DIGITAL_INPUT),
    0x1F: Scale(Quantity.REMOTE_CONTROL),
    0x3A: Scale(Quantity.DIMENSIONLESS),
    **_decades(0x40, 16, Scale(Quantity.VOLTAGE, "V", -9)),
    **_decades(0x50, 16, Scale(Quantity.CURRENT, "A", -12)),
    0x60: Scale(Quantity.RESET_COUNTER),
    0x61: Scale(Quantity.CUMULATION_COUNTER),
    0x67: Scale(Quantity.SUPPLIER_INFORMATION),
    0x6C: Scale(Quantity.BATTERY_OPERATING_TIME, "s", factor=3600),
    0x6D: Scale(Quantity.BATTERY_OPERATING_TIME, "s", factor=86400),
    0x6E: Scale(Quantity.BATTERY_OPERATING_TIME, "mo"),
    0x6F: Scale(Quantity.BATTERY_OPERATING_TIME, "a"),
    0x71: Scale(Quantity.SIGNAL_LEVEL, "dBm"),
    0x74: Scale(Quantity.BATTERY_LIFE_LEFT, "s", factor=86400),
}
_AFTER_FD_FD = {
    0x02: Scale(Quantity.BATTERY_LIFE_LEFT, "mo"),
    0x03: Scale(Quantity.BATTERY_LIFE_LEFT, "a"),
    **_decades(0x10, 2, Scale(Quantity.CARBON_DIOXIDE, "ppm")),
}
# By the bytes that lead to each, the longest first.
TABLES = {b"\xfd\xfd": _AFTER_FD_FD, b"\xfd": _AFTER_FD, b"\xfb": _AFTER_FB, b"": PRIMARY}
