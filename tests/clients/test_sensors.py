"""What Home Assistant is told about the values of each medium."""

import json

import pytest

from vsmgw.clients.homeassistant.entities import Entities

RISING = "total_increasing"
KEYS = ("name", "device_class", "state_class", "unit_of_measurement")


def line(minute, values):
    values = {code: {"value": value, "unit": unit} for code, (value, unit) in values.items()}
    return {
        "meter": "m",
        "time": f"2026-01-14T07:{minute:02}:00Z",
        "status": "ok",
        "values": values,
    }


def announced(*readings):
    """By code: the sensor, and its state."""
    entities = Entities("abcd", "gw", "homeassistant")
    for minute, values in enumerate(readings):
        entities.update([line(minute, values)])
    messages = entities.messages
    configs = [json.loads(text) for topic, text in messages.items() if topic.endswith("/config")]
    return {
        config["state_topic"].rpartition("/")[2]: (
            tuple(map(config.get, KEYS)),
            messages[config["state_topic"]],
        )
        for config in configs
    }


@pytest.mark.parametrize(
    ("code", "unit", "sensor"),
    [
        ("7-0:3.0.0", "m3", ("Gas", "gas", RISING, "m³")),
        ("7-0:3.2.0", "m3", ("Gas at base conditions", "gas", RISING, "m³")),
        ("8-0:1.0.0", "m3", ("Water", "water", RISING, "m³")),
        ("9-0:1.0.0", "m3", ("Hot water", "water", RISING, "m³")),
        ("6-0:1.0.0", "J", ("Heat energy", "energy", RISING, "GJ")),
        ("5-0:1.0.0", "Wh", ("Cooling energy", "energy", RISING, "kWh")),
        ("6-0:2.0.0", "m3", ("Heat meter volume", "volume", RISING, "m³")),
        ("4-0:1.0.0", None, ("Heat cost allocation", None, RISING, "units")),
        ("8-0:2.0.0", "m3/h", ("Water flow", "volume_flow_rate", "measurement", "m³/h")),
        ("6-0:10.0.0", "°C", ("Flow temperature", "temperature", "measurement", "°C")),
        ("6-0:12.0.0", "K", ("Temperature difference", None, "measurement", "K")),
        ("8-0:1.2.0", "m3", ("Water, on the due date", "water", None, "m³")),
        ("6-0:1.2.0", "Wh", ("Heat energy, on the due date", "energy", None, "kWh")),
        ("4-0:1.2.0", None, ("Heat cost allocation, on the due date", None, None, "units")),
        ("7-0:3.0.0*1", "m3", ("Gas, stored value 1", "gas", None, "m³")),
        ("1-0:1.8.0*96", "Wh", ("Energy from the grid, stored value 96", "energy", None, "kWh")),
        ("1-0:1.8.2", "Wh", ("Energy from the grid, tariff 2", "energy", RISING, "kWh")),
        ("0-1:24.2.1", "m3", ("Gas, channel 1", "gas", RISING, "m³")),
        ("7-0:129.40.0", "m3", ("7-0:129.40.0", "gas", None, "m³")),
        ("8-0:129.60.0", "m3", ("8-0:129.60.0", "water", RISING, "m³")),
        ("8-0:1.5.0", "m3", ("8-0:1.5.0", "water", None, "m³")),
        ("1-0:32.7.0", "V", ("Voltage L1", "voltage", "measurement", "V")),
        ("1-0:51.7.0", "A", ("Current L2", "current", "measurement", "A")),
        ("1-0:76.7.0", "W", ("Power L3", "power", "measurement", "W")),
        ("1-0:22.7.0", "W", ("Power to the grid L1", "power", "measurement", "W")),
        ("1-0:14.7.0", "Hz", ("Frequency", "frequency", "measurement", "Hz")),
        ("1-0:32.7.3", "V", ("1-0:32.7.3", "voltage", "measurement", "V")),
        ("1-0:91.7.0", "A", ("1-0:91.7.0", "current", "measurement", "A")),
        ("1-0:16.8.0", "Wh", ("Net energy", "energy", "total", "kWh")),
        ("1-0:128.5.0", "Wh", ("1-0:128.5.0", "energy", None, "kWh")),
        ("0-0:129.0.0", "m3", ("0-0:129.0.0", "volume", RISING, "m³")),
    ],
)
def test_each_value_is_announced_as_what_it_is(code, unit, sensor):
    assert announced({code: ("5", unit)})[code][0] == sensor


@pytest.mark.parametrize(
    ("unit", "device_class", "codes"),
    [
        ("m3", "gas", "7-0:1.8.0 7-0:3.8.0 7-1:24.2.1 7-0:23.1.0 0-2:24.3.0 0-0:1.8.0 1-0:1.8.0"),
        ("m3", "water", "8-0:1.8.0 8-1:24.2.1 9-0:1.8.0"),
        ("Wh", "energy", "6-0:1.8.0 0-0:1.8.0 7-0:33.2.0 1-0:128.8.0 0-1:24.3.0"),
    ],
)
def test_an_amount_under_a_reader_s_own_code_is_a_rising_total(unit, device_class, codes):
    found = announced(dict.fromkeys(codes.split(), ("5", unit)))
    kinds = {code: sensor[1:3] for code, (sensor, _) in found.items()}
    assert kinds == dict.fromkeys(codes.split(), (device_class, RISING))


@pytest.mark.parametrize(
    ("device_type", "name", "device_class"),
    [
        ("3", "Gas", "gas"),
        ("7", "Water", "water"),
        ("6", "Hot water", "water"),
        ("4", "Heat", "volume"),
    ],
)
def test_a_sub_meter_goes_by_its_device_type(device_type, name, device_class):
    found = announced({"0-2:24.2.1": ("5", "m3"), "0-2:24.1.0": (device_type, None)})
    assert found["0-2:24.2.1"][0] == (f"{name}, channel 2", device_class, RISING, "m³")


def test_only_an_allocator_is_shown_to_begin_at_zero():
    found = announced(*({"4-0:1.0.0": (each, None), "8-0:1.0.0": (each, "m3")} for each in "70"))
    assert [state for _, state in found.values()] == ["0", "7"]


def test_channel_1_is_the_meter_until_a_channel_0_turns_up():
    kamstrup = {"1-1:1.8.0": ("5", "Wh")}
    assert announced(kamstrup)["1-1:1.8.0"][0][0] == "Energy from the grid"
    both = announced(kamstrup, {"1-0:1.8.0": ("9", "Wh")})
    assert [sensor[0] for sensor, _ in both.values()] == [
        "Energy from the grid, channel 1",
        "Energy from the grid",
    ]
