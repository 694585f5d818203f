"""A meter's bundle: one zip file with all that its installer needs.

It has the CA's certificate, the meter's certificate and key or else its password, and a README.txt
with the address and the settings for its firmware. The AES key is not in it: only the gateway
decrypts.
"""

import io
import re
import stat
import zipfile
from contextlib import suppress

from vsmgw import files
from vsmgw.errors import VsmgwError
from vsmgw.pki import passwords
from vsmgw.site.connections import Connections
from vsmgw.site.provisioning import Provisioner
from vsmgw.site.read_commands import CredentialFiles

_README = "README.txt"
_PASSWORD = re.compile(rb"^password (\w+)$", re.MULTILINE)
_CA = "ca.crt"


class SecretGoneError(VsmgwError):
    """The meter's password or key is no longer in the site's folder."""


class Bundler:
    """Writes bundles as part of one change of a site. The same content gives the same bytes."""

    def __init__(self, provisioner: Provisioner) -> None:
        self._provisioner = provisioner
        self._site = provisioner.site
        self._registry = provisioner.registry
        self._connections = Connections(self._site, self._registry)
        self._ca = self._site.ca_cert.read_bytes()

    def write(self, name: str, password: str | None) -> None:
        self._store(name, self._bundle(name, password))

    def refresh(self, name: str) -> bool:
        """Writes it if it is missing or out of date, with the secret that the meter has."""
        try:
            old = self._site.bundle(name).read_bytes()
        except FileNotFoundError:
            old = b""
        new = self._bundle(name, self._password_in(old, name))
        if new == old:
            return False
        self._store(name, new)
        return True

    def _store(self, name: str, bundle: bytes) -> None:
        credential = self._registry.meters[name].cert
        self._provisioner.write_handout(credential, self._site.bundle(name), bundle)

    def _password_in(self, bundle: bytes, name: str) -> str | None:
        digest = self._registry.meters[name].password
        if digest is None or not self._site.config.network.passwords:
            return None
        with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(io.BytesIO(bundle)) as archive:
            found = _PASSWORD.search(archive.read(_README))
            if found and passwords.matches(digest, passwords.digest(found[1])):
                return found[1].decode()
        raise SecretGoneError("only the meter knows its password: see `vsmgw meter password`")

    def _bundle(self, name: str, password: str | None) -> bytes:
        # A meter may be called "ca".
        names = CredentialFiles(_CA, f"meter-{name}.crt", f"meter-{name}.key")
        contents = {names.ca: self._ca}
        if password is None:
            cert, key = self._site.client("meter", name)
            try:
                contents[names.cert] = cert.read_bytes()
                contents[names.key] = key.read_bytes()
            except FileNotFoundError:
                raise SecretGoneError("its key has left the site: see `vsmgw renew`") from None
        connection = self._connections.of(
            name, password, names, lambda file: contents[file].decode()
        )
        meter = self._registry.meters[name]
        medium = meter.medium.value if meter.medium else None
        about = {"label": meter.label, "medium": medium, "serial": meter.serial}
        lines = [f"{key:8} {value}" for key, value in about.items() if value]
        readme = "\n".join([*lines, *connection.lines(), ""])
        return _zipped({_README: readme.encode(), **contents})


def _zipped(contents: dict[str, bytes]) -> bytes:
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in contents.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (stat.S_IFREG | files.PRIVATE) << 16
            archive.writestr(entry, content)
    return data.getvalue()
