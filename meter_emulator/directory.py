"""A site's meters, their credentials, and where their gateways are now."""

import math
import os
import ssl
import time
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from vsmgw.errors import InputError
from vsmgw.formats.format import MeterContext
from vsmgw.metering.media import Medium
from vsmgw.metering.swaps import Swap
from vsmgw.pki.tls import client_context
from vsmgw.site import Site
from vsmgw.site.layout import Address
from vsmgw.site.meter_keys import context_of

# When a host goes, all its meters ask at once. One look serves them all.
_FRESH_S = 0.5


class Entry(NamedTuple):
    """All that a meter needs to reach its gateway."""

    meter: str
    gateway: str
    address: Address
    # Its zone, keys and settings, as its gateway knows them.
    context: MeterContext
    ca: Path
    cert: Path
    key: Path
    counter_file: Path
    han_url: str = ""
    # A gateway's first meter has its first device behind it: the id, certificate and key.
    wallbox: dict[str, str] | None = None
    # Its place among the site's meters.
    position: int = 0
    # What the operator has said of it.
    medium: Medium | None = None
    serial: str | None = None
    swaps: Sequence[Swap] = ()

    @property
    def zone(self) -> tzinfo:
        return self.context.zone

    def tls_context(self) -> ssl.SSLContext:
        """Raises InputError for a certificate that no gateway would take, as none says why."""
        context = client_context(self.ca, self.cert, self.key)
        cert = x509.load_pem_x509_certificate(self.cert.read_bytes())
        authorities = x509.load_pem_x509_certificates(self.ca.read_bytes())
        name = f"the certificate of meter {self.meter}"
        now = datetime.now(UTC)
        if not any(_issued(cert, ca) for ca in authorities):
            raise InputError(f"{name} was not issued by this site's CA: {self.cert}")
        if now > cert.not_valid_after_utc:
            raise InputError(f"{name} expired on {cert.not_valid_after_utc:%F}: see `vsmgw renew`")
        if now < cert.not_valid_before_utc:
            raise InputError(f"{name} is not valid before {cert.not_valid_before_utc:%F %T} UTC")
        return context


def _issued(cert: x509.Certificate, ca: x509.Certificate) -> bool:
    try:
        cert.verify_directly_issued_by(ca)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


class Directory:
    """Looks meters up in the site's folder, which may change during a run."""

    def __init__(self, site: str | os.PathLike[str]) -> None:
        self._site = site
        self._entries = self._read()
        self._read_at = -math.inf

    def _read(self) -> dict[str, Entry]:
        site = Site(self._site).describe()
        entries: dict[str, Entry] = {}
        for gateway in site["gateways"]:
            first_device = next(iter(gateway["devices"]), None)
            for place, meter in enumerate(gateway["meters"]):
                entries[meter["id"]] = Entry(
                    meter=meter["id"],
                    gateway=gateway["id"],
                    address=Address(**gateway["lmn"]),
                    context=MeterContext(zone=ZoneInfo(meter["timezone"])),
                    ca=Path(site["ca"]),
                    cert=Path(meter["cert"]),
                    key=Path(meter["key"]),
                    counter_file=Path(self._site, "emulator", f"{meter['id']}.counter"),
                    han_url=gateway["han_url"],
                    wallbox=first_device if place == 0 else None,
                    position=len(entries),
                )
        return entries

    def select(self, meters: Sequence[str]) -> list[Entry]:
        """The named meters, or all. Only these get their keys and settings."""
        if not self._entries:
            raise InputError(
                f"{self._site} has no meters: add one with `vsmgw meter add` or `vsmgw import`"
            )
        for meter in meters:
            if meter not in self._entries:
                raise InputError(f"{self._site} has no meter {meter}, or it is revoked")
        site = Site(self._site)
        registry = site.registry()
        return [
            self._entries[meter]._replace(
                context=context_of(site, registry, meter),
                medium=registry.meters[meter].medium,
                serial=registry.meters[meter].serial,
                swaps=registry.meters[meter].swaps,
            )
            for meter in dict.fromkeys(meters or self._entries)
        ]

    def look_up(self, meter: str) -> Entry | None:
        """As the site has it now. None means that the meter has been revoked."""
        if time.monotonic() - self._read_at > _FRESH_S:
            self._entries = self._read()
            self._read_at = time.monotonic()
        return self._entries.get(meter)
