"""What to paste into a reader's firmware."""

import ipaddress
import json
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from vsmgw.formats.firmware import Reader
from vsmgw.site.layout import Site

Settings = Mapping[str, Any]

# Tasmota learns a fingerprint of zeros anew, at its next connection.
_UNLEARNT = " ".join(["00"] * 20)
FORGET_PINNED_KEYS = f"MqttFingerprint1 {_UNLEARNT}; MqttFingerprint2 {_UNLEARNT}"
# Tasmota counts this from its start, and not by the clock. Only a period below 18 s is sure to
# put a reading within 9 s of each quarter-hour.
_TELE_PERIOD = "TelePeriod 15"
_TASMOTA_BUILD = (
    "Tasmota's meter driver is in no precompiled build: compile it with USE_SCRIPT and USE_SML_M."
)


def lacks_name(site: Site) -> bool:
    """Whether it listens on every address, while its certificates name none but loopback."""
    network = site.config.network
    return ipaddress.ip_address(network.listen).is_unspecified and not network.names


def _tasmota(settings: Settings, _: Reader) -> str:
    if "password" not in settings:
        return (
            f"{_TASMOTA_BUILD}\n"
            "Stock Tasmota has no client certificate. Bridge it in with `vsmgw relay`, or run\n"
            f"`vsmgw configure SITE --passwords` and `vsmgw meter password SITE {settings['id']}`."
            "\nBehind a bridge, paste this into its console, or it is an hour off all summer:"
            f"\n\nBacklog SetOption52 1; {_TELE_PERIOD}"
        )
    commands = (
        f"MqttHost {settings['host']}",
        f"MqttPort {settings['port']}",
        f"MqttUser {settings['id']}",
        f"MqttPassword {settings['password']}",
        # TLS; trust the server's key, learnt on first use; times with their offset.
        "SetOption103 1",
        "SetOption132 1",
        "SetOption52 1",
        _TELE_PERIOD,
    )
    return f"{_TASMOTA_BUILD}\nPaste into Tasmota's console:\n\nBacklog {'; '.join(commands)}"


def _esphome(settings: Settings, reader: Reader, read_file: Callable[[str], str]) -> str:
    lines = ["mqtt:", f"  broker: {json.dumps(settings['host'])}", f"  port: {settings['port']}"]
    lines.append("  discovery: false")
    pems = {"certificate_authority": "ca"}
    if "password" in settings:
        lines += [f"  {key}: {json.dumps(settings[key])}" for key in ("username", "password")]
    else:
        pems |= {"client_certificate": "cert", "client_certificate_key": "key"}
    for option, name in pems.items():
        pem = read_file(settings[name]).strip()
        lines += [f"  {option}: |", textwrap.indent(pem, "    ")]
    # Left to itself, ESPHome makes the topic from a sensor's name, and not from its id.
    for key in reader.keys:
        topic = json.dumps(f"vsmgw/sensor/{key}/state")
        lines += ["", f"# Add to the sensor for {key}:", f"#   state_topic: {topic}", "#   qos: 1"]
    text = "\n".join(lines)
    return f"Paste into ESPHome's YAML (ESP32):\n\n{text}"


def _vzlogger(settings: Settings, _: Reader) -> str:
    section = {"enabled": True, "host": settings["host"], "port": settings["port"]}
    section |= {"cafile": settings["ca"]}
    if "password" in settings:
        section |= {"user": settings["username"], "pass": settings["password"]}
    else:
        section |= {"certfile": settings["cert"], "keyfile": settings["key"]}
    section |= {"topic": "vzlogger/data", "qos": 1, "timestamp": True}
    text = json.dumps(section, indent=2)
    return f'Copy the files to the device, and paste into vzlogger.conf:\n\n"mqtt": {text}'


def text_for(
    site: Site, reader: Reader, settings: Settings, read_file: Callable[[str], str]
) -> str:
    """`read_file` gives the content of a file that the settings name."""
    writers: dict[str, Callable[[Settings, Reader], str]] = {
        "tasmota": _tasmota,
        "esphome": partial(_esphome, read_file=read_file),
        "vzlogger": _vzlogger,
    }
    write = writers[reader.firmware]
    if not lacks_name(site):
        return write(settings, reader)
    first_step = (
        "First run `vsmgw configure SITE --name ADDRESS`, with the address that the device reaches "
        "this machine by. Use it for ADDRESS below too."
    )
    return f"{first_step}\n{write({**settings, 'host': 'ADDRESS'}, reader)}"
