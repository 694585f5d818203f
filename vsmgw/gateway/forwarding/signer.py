"""Signs batches and results with each gateway's own key. Keys load on first use."""

from collections.abc import Sequence

from vsmgw.pki import signing
from vsmgw.protocol import wire
from vsmgw.service.lifecycle import SiteView

_CERTIFICATE = "-----BEGIN CERTIFICATE-----"


class Signer:
    def __init__(self, view: SiteView) -> None:
        self._view = view
        self._keys: dict[str, tuple[int, signing.PrivateKey]] = {}

    def _key(self, gateway: str) -> tuple[int, signing.PrivateKey]:
        number = len(self._view.registry.gateways[gateway].keys) - 1
        known = self._keys.get(gateway)
        if known is None or known[0] != number:
            pem = self._view.signing_key(gateway, number)
            known = self._keys[gateway] = (number, signing.load_private_key(pem))
        return known

    def envelope(self, gateway: str, text: str, *, certified: bool) -> wire.Envelope | None:
        """A third party has no registry, so it gets the key's certificate too."""
        try:
            self._view.refresh()
            number, key = self._key(gateway)
            pem = self._view.signing_key(gateway, number).decode() if certified else _CERTIFICATE
        except (KeyError, OSError, ValueError):
            return None
        certificate = pem[pem.index(_CERTIFICATE) :] if certified else None
        return wire.Envelope(text, signing.sign(key, wire.signed_result(text)), certificate)

    def sign(self, gateway: str, readings: Sequence[wire.Signed]) -> wire.Batch | None:
        """None if this host has no key for the gateway."""
        for _ in range(2):
            try:
                number, key = self._key(gateway)
            except (KeyError, OSError, ValueError):
                # A renewal may have replaced the key a moment ago.
                self._view.refresh()
                continue
            signature = signing.sign(key, wire.signed_bytes(gateway, readings))
            return wire.Batch(gateway, number, signature, list(readings))
        return None
