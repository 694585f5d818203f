"""Signs batches and results."""

from collections.abc import Sequence
from typing import NamedTuple

from vsmgw.pki import signing
from vsmgw.protocol import wire
from vsmgw.service.lifecycle import SiteView

_CERTIFICATE_START = "-----BEGIN CERTIFICATE-----"
# The gateway is unknown, or its key is missing or damaged.
_NO_KEY = (KeyError, OSError, ValueError)


class _Key(NamedTuple):
    # Its place among the gateway's keys in the registry.
    number: int
    private: signing.PrivateKey


class Signer:
    """Signs with each gateway's newest key, which it loads on first use."""

    def __init__(self, view: SiteView) -> None:
        self._view = view
        self._keys: dict[str, _Key] = {}

    def sign(self, gateway: str, readings: Sequence[wire.Signed]) -> wire.Batch | None:
        """None if this host has no key for the gateway."""
        for _ in range(2):
            try:
                key = self._key(gateway)
            except _NO_KEY:
                # A renewal may have replaced the key a moment ago.
                self._view.refresh()
                continue
            signature = signing.sign(key.private, wire.signed_bytes(gateway, readings))
            return wire.Batch(gateway, key.number, signature, list(readings))
        return None

    def envelope(self, gateway: str, text: str, *, certified: bool) -> wire.Envelope | None:
        """A signed result, or None without a key.

        `certified` adds the key's certificate, for a third party, which has no registry.
        """
        self._view.refresh()
        try:
            key = self._key(gateway)
            certificate = self._certificate(gateway, key.number) if certified else None
        except _NO_KEY:
            return None
        return wire.Envelope(text, signing.sign(key.private, wire.signed_result(text)), certificate)

    def _key(self, gateway: str) -> _Key:
        number = len(self._view.registry.gateways[gateway].keys) - 1
        key = self._keys.get(gateway)
        if key is None or key.number != number:
            key = _Key(number, signing.load_private_key(self._view.signing_key(gateway, number)))
            self._keys[gateway] = key
        return key

    def _certificate(self, gateway: str, number: int) -> str:
        """The file has the private key first, which must not go out."""
        pem = self._view.signing_key(gateway, number).decode()
        return pem[pem.index(_CERTIFICATE_START) :]
