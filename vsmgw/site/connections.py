"""What a meter needs to connect, as `meter add` prints it and as its bundle has it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from vsmgw.formats import JSON
from vsmgw.site import device_settings, read_commands
from vsmgw.site.layout import Address, Interface, Site
from vsmgw.site.read_commands import CredentialFiles
from vsmgw.site.registry import Registry


class Connection(NamedTuple):
    """The settings for any MQTT client, and the text for its firmware or else a read command."""

    settings: dict[str, Any]
    read_command: str | None
    device_settings: str | None

    def lines(self) -> list[str]:
        lines = [f"{key:8} {value}" for key, value in self.settings.items()]
        if self.read_command:
            lines.append(f"{'read':8} {self.read_command}")
        if self.device_settings:
            lines += ["", self.device_settings]
        return lines


def _read_file(name: str) -> str:
    return Path(name).read_text()


class Connections:
    """Describes the connections of a site's meters."""

    def __init__(self, site: Site, registry: Registry) -> None:
        self._site = site
        self._registry = registry
        self._addresses: dict[tuple[str, Interface], Address] = {}

    def _address(self, host: str, interface: Interface) -> Address:
        if (host, interface) not in self._addresses:
            address = self._site.named_address(self._registry, host, interface)
            self._addresses[host, interface] = address
        return self._addresses[host, interface]

    def of(
        self,
        name: str,
        password: str | None,
        files: CredentialFiles,
        read_file: Callable[[str], str] = _read_file,
    ) -> Connection:
        """`read_file` gives the content of one of `files`."""
        meter = self._registry.meters[name]
        address = self._address(self._registry.host_of(name), "password" if password else "lmn")
        settings: dict[str, Any] = {
            "id": name,
            "gateway": meter.gateway,
            "host": address.host,
            "port": address.port,
        }
        # Reader firmware publishes on topics of its own.
        if meter.reader is None:
            settings["topic"] = JSON.topic_of(name)
        settings["ca"] = files.ca
        if password:
            settings |= {"username": name, "password": password}
        else:
            settings |= {"cert": files.cert, "key": files.key}
        if meter.reader is not None:
            text = device_settings.text_for(self._site, meter.reader, settings, read_file)
            return Connection(settings, None, text)
        if password:
            return Connection(settings, None, None)
        # `vsmgw read` takes the place of firmware, and logs in by certificate.
        command = read_commands.for_meter(name, meter.radio_id, address, files)
        return Connection(settings, command, None)
