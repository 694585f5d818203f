"""What to paste into a reader's firmware."""

import json
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vsmgw.formats.firmware import Firmware

Settings = Mapping[str, Any]

# Tasmota learns a fingerprint of zeros anew, at its next connection.
_UNLEARNT = " ".join(["00"] * 20)
FORGET_PINNED_KEYS = f"MqttFingerprint1 {_UNLEARNT}; MqttFingerprint2 {_UNLEARNT}"


def _tasmota(settings: Settings) -> str:
    if "password" not in settings:
        return (
            "Stock Tasmota has no client certificate. Bridge it in with `vsmgw relay`, or run\n"
            f"`vsmgw configure SITE --passwords` and `vsmgw meter password SITE {settings['id']}`."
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
        "TelePeriod 60",
    )
    return f"Paste into Tasmota's console:\n\nBacklog {'; '.join(commands)}"


def _esphome(settings: Settings) -> str:
    lines = ["mqtt:", f"  broker: {json.dumps(settings['host'])}", f"  port: {settings['port']}"]
    lines.append("  discovery: false")
    pems = {"certificate_authority": "ca"}
    if "password" in settings:
        lines += [f"  {key}: {json.dumps(settings[key])}" for key in ("username", "password")]
    else:
        pems |= {"client_certificate": "cert", "client_certificate_key": "key"}
    for option, name in pems.items():
        pem = Path(settings[name]).read_text().strip()
        lines += [f"  {option}: |", textwrap.indent(pem, "    ")]
    text = "\n".join(lines)
    return f"Paste into ESPHome's YAML (ESP32), and give each mapped sensor `qos: 1`:\n\n{text}"


def _vzlogger(settings: Settings) -> str:
    section = {"enabled": True, "host": settings["host"], "port": settings["port"]}
    section |= {"cafile": settings["ca"]}
    if "password" in settings:
        section |= {"user": settings["username"], "pass": settings["password"]}
    else:
        section |= {"certfile": settings["cert"], "keyfile": settings["key"]}
    section |= {"topic": "vzlogger/data", "qos": 1, "timestamp": True}
    text = json.dumps(section, indent=2)
    return f'Copy the files to the device, and paste into vzlogger.conf:\n\n"mqtt": {text}'


def text_for(firmware: Firmware, settings: Settings) -> str:
    return {"tasmota": _tasmota, "esphome": _esphome, "vzlogger": _vzlogger}[firmware](settings)
