"""Who belongs to a site. It holds no secret. Services follow it through `live_registry`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.formats.firmware import Reader
from vsmgw.metering.erasure import Erasure
from vsmgw.metering.load_tests import is_load_test
from vsmgw.metering.media import Medium
from vsmgw.metering.swaps import Swap
from vsmgw.metering.tenancies import Tenancy, tenancies
from vsmgw.pki.tls import ClientRole, PartyRole, Peer
from vsmgw.site import history_file
from vsmgw.site.history_file import Description, SiteHistory, TenantChange
from vsmgw.versioned import decode_versioned

VERSION = 1
# The registry is one file that every service reads whole, so its size is bounded.
MAX_METERS = 100_000
# No other id may start like this, so `vsmgw renew` cannot mistake a meter for the probe.
PROBE_ID = "_probe"


def service_name_of(identity: str) -> str:
    """An identity without its generation.

    A migration replaces host h1 by h1-2, then h1-3. All have h1's ports and network names.
    """
    return identity.partition("-")[0]


class Credential(msgspec.Struct, gc=False, omit_defaults=True):
    """The certificates that prove an identity, by hexadecimal serial. Revoking empties the list."""

    serials: list[str]
    expires_s: int

    @property
    def revoked(self) -> bool:
        return not self.serials


class Host(msgspec.Struct, gc=False):
    # Which block of ten ports it uses.
    slot: int
    cert: Credential


class FormerTenant(msgspec.Struct, gc=False, omit_defaults=True):
    """A tenant who has moved out. Release 0.1.0 knows none, and so refuses their logins."""

    # When the operator entered the change, which may be long after it.
    entered_us: int
    cert: Credential | None = None
    # The digest of their password, if they have one.
    password: bytes | None = None


class Gateway(msgspec.Struct, gc=False, omit_defaults=True):
    host: str
    # Every public key it has had, so that older signatures stay provable. The last is in use.
    keys: list[bytes]
    cert: Credential
    consumer: Credential
    # Rises with each move to another host.
    epoch: int = 0
    # The digest of the password for its household's page, if there is one.
    password: bytes | None = None
    # When each later tenant moved in, in order.
    tenant_changes_us: list[int] = []
    # Its household's data before this time has been erased.
    erased_before_us: int | None = None
    # By meter, the times of the readings before it that have stayed as opening values.
    openings_us: dict[str, list[int]] = {}
    # By the number of their tenancy. `consumer` and `password` are the last tenant's.
    former_tenants: dict[int, FormerTenant] = {}

    @property
    def last_tenant(self) -> int:
        return len(self.tenant_changes_us) + 1

    def tenancies(self) -> list[Tenancy]:
        return tenancies(self.tenant_changes_us)

    def known_since_us(self, tenancy: Tenancy) -> int:
        """From when the site has both had this tenant and known of it."""
        before = self.former_tenants.get(tenancy.number - 1)
        return max(tenancy.from_us, before.entered_us) if before else tenancy.from_us

    def passwords(self) -> dict[int, bytes]:
        """The digests, by tenant."""
        digests = {number: former.password for number, former in self.former_tenants.items()}
        digests[self.last_tenant] = self.password
        return {number: digest for number, digest in digests.items() if digest}


class Meter(msgspec.Struct, gc=False, omit_defaults=True):
    gateway: str
    cert: Credential
    timezone: str | None = None
    reader: Reader | None = None
    # The digest of its password, if it has one.
    password: bytes | None = None
    # How often an operator has asked that its next values be believed.
    baseline_resets: int = 0
    # When that was last asked. It confirms each change of scale until then.
    baseline_reset_us: int | None = None
    has_key: bool = False
    # Rises whenever its key is set, changed or removed. The key's file is named after it.
    key_number: int = 0
    # The eight digits by which it is known on the radio.
    radio_id: str | None = None
    # The unit of an energy register that comes without one.
    energy_unit: str | None = None
    # Its clock is wrong and cannot be set, so its readings get the time of their arrival.
    ignores_clock: bool = False
    # What the operator says that it measures.
    medium: Medium | None = None
    # The serial number that its telegrams must have, since its last swap.
    serial: str | None = None
    # The operator's own words for it.
    label: str | None = None
    # In the order of time.
    swaps: list[Swap] = []


class Relay(msgspec.Struct, gc=False):
    """A broker that may speak for these meters."""

    meters: list[str]
    cert: Credential


class Party(msgspec.Struct, gc=False, omit_defaults=True):
    """An administrator, a technician, a controller, a device or a recipient."""

    role: PartyRole
    cert: Credential
    # By serial, the public keys that its signed commands are checked with.
    keys: dict[str, bytes]
    # A device's gateway, a controller's devices, or a technician's gateways if not all.
    scope: list[str] = []
    # Where a recipient takes results.
    url: str | None = None

    def is_active(self, role: PartyRole) -> bool:
        return self.role == role and not self.cert.revoked


class Operator(msgspec.Struct, gc=False, omit_defaults=True):
    """A person who may look at the console. It is no party, since 0.1.0 refuses a new role."""

    # The digest of the password. Revoking removes it.
    password: bytes | None = None

    @property
    def revoked(self) -> bool:
        return self.password is None


class Registry(msgspec.Struct, dict=True):
    """Every identity of a site, and what each may do. Its fields' names are stored keys."""

    version: int
    site: str
    ca_expires_s: int
    concentrator: Credential
    headend: Credential
    hosts: dict[str, Host]
    gateways: dict[str, Gateway]
    meters: dict[str, Meter]
    relays: dict[str, Relay] = {}
    parties: dict[str, Party] = {}
    # On PostgreSQL, it counts the changes.
    revision: int = 0
    operators: dict[str, Operator] = {}
    # False once release 0.1.0 has saved the registry, and so dropped what the history file has.
    has_history: bool = False
    # What observers show. It is no party either, and release 0.1.0 drops it when it saves.
    probe: Credential | None = None

    def credential(self, role: str, name: str) -> Credential | None:
        if role == "meter" and (meter := self.meters.get(name)):
            return meter.cert
        if role == "consumer" and (gateway := self.gateways.get(name)):
            return gateway.consumer
        if role == "relay" and (relay := self.relays.get(name)):
            return relay.cert
        if role == "host" and (host := self.hosts.get(name)):
            return host.cert
        if (party := self.parties.get(name)) and party.role == role:
            return party.cert
        if role == "probe":
            return self.probe
        return self.headend if role == "headend" else None

    def clients(self) -> Iterator[tuple[ClientRole, str, Credential]]:
        """The role, id and credential of all whose certificate is to be installed elsewhere."""
        yield "headend", "headend", self.headend
        if self.probe is not None:
            yield "probe", PROBE_ID, self.probe
        for name, gateway in self.gateways.items():
            yield "consumer", name, gateway.consumer
        for name, meter in self.meters.items():
            yield "meter", name, meter.cert
        for name, relay in self.relays.items():
            yield "relay", name, relay.cert
        for name, party in self.parties.items():
            yield party.role, name, party.cert

    def credentials(self) -> Iterator[Credential]:
        yield self.concentrator
        yield from (host.cert for host in self.hosts.values())
        yield from (gateway.cert for gateway in self.gateways.values())
        yield from (credential for _, _, credential in self.clients())

    def objection(self, peer: Peer, role: str, now_s: float) -> str | None:
        """Why a peer with a certificate from our CA may not act in this role, if it may not."""
        if peer.role != role:
            return "wrong_role"
        credential = self.credential(role, peer.id)
        if credential is None:
            return "unknown_identity"
        if f"{peer.serial:x}" not in credential.serials:
            return "revoked"
        return "expired" if peer.expires_s < now_s else None

    def history(self) -> SiteHistory:
        history = SiteHistory()
        for name, gateway in self.gateways.items():
            if gateway.tenant_changes_us:
                history.tenant_changes[name] = [
                    TenantChange(tenancy.from_us, gateway.known_since_us(tenancy))
                    for tenancy in gateway.tenancies()[1:]
                ]
        history.swaps = {name: meter.swaps for name, meter in self.meters.items() if meter.swaps}
        history.descriptions = {
            name: Description(meter.medium, meter.serial, meter.label)
            for name, meter in self.meters.items()
            if meter.medium or meter.serial or meter.label
        }
        history.erasures = list(self.erasures().values())
        return history

    def restore_history(self, data: bytes) -> None:
        """From the content of the history file, for a registry without `has_history`."""
        history = history_file.parse_history(data)
        for name, changes in history.tenant_changes.items():
            if gateway := self.gateways.get(name):
                gateway.tenant_changes_us = [each.at_us for each in changes]
                gateway.former_tenants = {
                    number: FormerTenant(each.entered_us) for number, each in enumerate(changes, 1)
                }
        for name, swaps in history.swaps.items():
            if meter := self.meters.get(name):
                meter.swaps = swaps
        for erasure in history.erasures:
            if gateway := self.gateways.get(erasure.gateway):
                gateway.erased_before_us = erasure.before_us
                gateway.openings_us = erasure.openings_us
        for name, description in history.descriptions.items():
            if meter := self.meters.get(name):
                meter.medium = description.medium
                meter.serial = description.serial
                meter.label = description.label

    def find_host(self, name: str | None) -> str:
        """By its identity or its service name. No name is needed where there is just one."""
        found = [host for host in self.hosts if name in (None, host, service_name_of(host))]
        if len(found) != 1:
            problem = "say which host with --host" if name is None else f"there is no host {name!r}"
            raise InputError(f"{problem}: this site has {', '.join(self.hosts)}")
        return found[0]

    def meter(self, name: str) -> Meter:
        """A real one."""
        if name not in self.meters or is_load_test(name):
            raise InputError(f"this site has no meter {name!r}; see `vsmgw meter list`")
        return self.meters[name]

    def real_meters(self) -> dict[str, Meter]:
        """Without those of a load test."""
        return {name: meter for name, meter in self.meters.items() if not is_load_test(name)}

    def real_gateways(self) -> dict[str, Gateway]:
        """Without those of a load test."""
        return {name: gateway for name, gateway in self.gateways.items() if not is_load_test(name)}

    def gateway_spelt(self, typed: str) -> str:
        """The id that was typed in any letter case. No two ids differ only in that."""
        return typed if typed in self.gateways else self._gateways_by_lower.get(typed.lower(), "")

    @cached_property
    def _gateways_by_lower(self) -> dict[str, str]:
        return {name.lower(): name for name in self.gateways}

    def is_key_of(self, gateway: str, point: bytes) -> bool:
        """Whether the gateway has, or ever had, this public key."""
        return gateway in self.gateways and point in self.gateways[gateway].keys

    def erasure_of(self, name: str) -> Erasure | None:
        gateway = self.gateways.get(name)
        if gateway is None or gateway.erased_before_us is None:
            return None
        return Erasure(name, gateway.erased_before_us, gateway.openings_us)

    def erasures(self) -> dict[str, Erasure]:
        """By gateway."""
        return {
            name: Erasure(name, gateway.erased_before_us, gateway.openings_us)
            for name, gateway in self.gateways.items()
            if gateway.erased_before_us is not None
        }

    def host_of(self, meter: str) -> str:
        return self.gateways[self.meters[meter].gateway].host

    def gateways_of(self, host: str) -> list[str]:
        return [name for name, gateway in self.gateways.items() if gateway.host == host]

    def meters_of(self, gateway: str) -> list[str]:
        """Revoked ones too. This and `devices_of` miss any change after their first call."""
        return self._meters_by_gateway.get(gateway, [])

    def media_of(self, gateway: str) -> dict[str, Medium | None]:
        """By meter, as in `meters_of`."""
        return {name: self.meters[name].medium for name in self.meters_of(gateway)}

    def devices_of(self, gateway: str) -> list[str]:
        return self._devices_by_gateway.get(gateway, [])

    @cached_property
    def _meters_by_gateway(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name, meter in self.meters.items():
            found.setdefault(meter.gateway, []).append(name)
        return found

    @cached_property
    def _devices_by_gateway(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name, party in self.parties.items():
            if party.is_active("device"):
                found.setdefault(party.scope[0], []).append(name)
        return found

    def inherit_index(self, old: "Registry", changed_meters: Sequence[str]) -> None:
        """Spares `meters_of` its walk over all meters, unless one has left its gateway."""
        if "_meters_by_gateway" not in old.__dict__:
            return
        index = dict(old._meters_by_gateway)
        for name in changed_meters:
            before = old.meters.get(name)
            meter = self.meters.get(name)
            if meter is None or (before is not None and before.gateway != meter.gateway):
                return
            if before is None:
                index[meter.gateway] = [*index.get(meter.gateway, []), name]
        self._meters_by_gateway = index


def load_registry(path: Path) -> Registry:
    return load_with(path, parse_registry)


def load_with(path: Path, parse: Callable[[bytes, object], Registry]) -> Registry:
    registry = parse(path.read_bytes(), path)
    if not registry.has_history:
        with suppress(FileNotFoundError):
            registry.restore_history(path.with_name(history_file.NAME).read_bytes())
    return registry


def parse_registry(data: bytes, path: object) -> Registry:
    try:
        return decode_versioned(data, Registry, path, VERSION)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def save_registry(path: Path, registry: Registry) -> None:
    files.replace(path, msgspec.json.encode(registry))
