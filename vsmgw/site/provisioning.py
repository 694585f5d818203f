"""Adds, renews and revokes identities.

A new identity's files go first, and the registry makes them count. Files that are in use are
replaced in the steps of `vsmgw.site.replacements`.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.metering.load_tests import is_load_test
from vsmgw.pki import passwords, signing
from vsmgw.pki.authority import Authority, Identity, new_rsa_key
from vsmgw.pki.tls import CONCENTRATOR_NAME, ClientRole, PartyRole, Role, is_bsi, recipient_name
from vsmgw.site import replacements
from vsmgw.site.backend import open_backend
from vsmgw.site.config import check_url, load_zone
from vsmgw.site.key_changes import KeyChanges
from vsmgw.site.layout import CONCENTRATOR, Site
from vsmgw.site.locks import hold_site
from vsmgw.site.meter_settings import radio_ids, refuse_shared_radio_id
from vsmgw.site.pending_files import PendingFiles
from vsmgw.site.registry import (
    MAX_METERS,
    PROBE_ID,
    Credential,
    Gateway,
    Host,
    Meter,
    Party,
    Registry,
    Relay,
    service_name_of,
)
from vsmgw.site.replacements import Replacement
from vsmgw.site.store import name_of

# An id is a file name, an MQTT topic level and a certificate's CN, which holds 64 characters.
_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
# A host may hold a connection to the concentrator for each.
MAX_RECIPIENTS = 32
_CERTIFICATE_START = b"-----BEGIN CERTIFICATE-----"


def check_id(name: str) -> None:
    if not _ID.fullmatch(name):
        raise InputError(f"{name!r} is not an id: use up to 64 letters, digits, '.', '_', '-'")


def unissued() -> Credential:
    return Credential(serials=[], expires_s=0)


class Provisioner:
    """Makes one change to a site's identities. It counts once `save` has published the registry."""

    def __init__(self, site: Site, registry: Registry, pending: PendingFiles | None = None) -> None:
        self.site = site
        self.registry = registry
        self.days: float = site.config.pki.validity_days
        # Whether a new certificate ends its identity's earlier ones.
        self.revokes_old = False
        # Whether a host's new certificates come with a new key for its password listener.
        self.replaces_rsa_key = False
        # Whether the latest `finish_replacing` found certificates that the registry accepts.
        self.has_replaced = False
        # By the serial of the new certificate.
        self._replacements: dict[str, Replacement] = {}
        self._pending = pending or PendingFiles()
        self._backend = open_backend(site)
        self.meter_keys = KeyChanges(site, registry, self._pending, self._backend)
        # Some file systems ignore letter case, so ids must differ in more than that.
        names = (*registry.gateways, *registry.meters, *registry.relays, *registry.parties)
        self._taken_ids = {CONCENTRATOR, *map(str.lower, names)}

    @cached_property
    def _authority(self) -> Authority:
        try:
            return Authority.load(self.site.ca_key.read_bytes(), self.site.ca_cert.read_bytes())
        except FileNotFoundError as error:
            raise InputError(f"issuing a certificate needs {error.filename}: put it back") from None
        except ValueError as error:
            raise InputError(f"{self.site.ca_key}: {error}") from None

    def _write_for(self, credential: Credential, path: Path, data: bytes, mode: int) -> None:
        """A file of the credential's newest certificate. One in use stays until `save`."""
        if replacement := self._replacements.get(credential.serials[-1]):
            replacement.drafted.append(name_of(self.site, path))
            path = replacements.draft_of(path)
        self._pending.write(path, data, mode)

    def write_handout(self, credential: Credential, path: Path, data: bytes) -> None:
        """A letter or bundle for the credential's holder. It is on disk before `save` publishes."""
        self._write_for(credential, path, data, files.PRIVATE)

    def delete_later(self, path: Path) -> None:
        """Once `save` has published the registry."""
        self._pending.delete_later(path)

    def _write_service_key(self, credential: Credential, path: Path, pem: bytes) -> None:
        """Only these go to the store. A town's client files would fill the memory until `save`."""
        self._write_for(credential, path, pem, files.PRIVATE)
        self._pending.changed[path] = pem

    def _issue(
        self,
        role: Role,
        name: str,
        to: Credential,
        names: list[str],
        key: signing.PrivateKey | None = None,
    ) -> Identity:
        identity = self._authority.issue(role, name, self.days, names, key)
        serial = f"{identity.certificate.serial_number:x}"
        if to.serials:
            self._replacements[serial] = Replacement(serial, self.revokes_old)
        to.serials.append(serial)
        to.expires_s = identity.expires_s
        return identity

    def issue_client(
        self, role: ClientRole, name: str, to: Credential, names: Sequence[str] = ()
    ) -> Identity:
        cert, key = self.site.client(role, name)
        return self.issue_to_files(role, name, to, cert, key, names)

    def issue_to_files(
        self,
        role: ClientRole,
        name: str,
        to: Credential,
        cert: Path,
        key: Path,
        names: Sequence[str] = (),
    ) -> Identity:
        identity = self._issue(role, name, to, list(names))
        self._write_for(to, key, identity.key_pem, files.PRIVATE)
        self._write_for(to, cert, identity.cert_pem, files.PUBLIC)
        return identity

    def issue_party(self, name: str) -> None:
        party = self.registry.parties[name]
        names = [recipient_name(name), check_url(party.url)] if party.url else []
        identity = self.issue_client(party.role, name, party.cert, names)
        party.keys[party.cert.serials[-1]] = identity.public_point

    def issue_probe(self) -> None:
        self.registry.probe = self.registry.probe or unissued()
        self.issue_client("probe", PROBE_ID, self.registry.probe)

    def issue_server(self, service: str, predecessor: str | None = None) -> None:
        """`predecessor` is the host whose place this one takes."""
        network = self.site.config.network
        if network.passwords and is_bsi(self.site.ca_cert):
            raise InputError("the bsi profile has no password listener")
        listeners = self.site.listeners(self.registry, service).values()
        names = [*network.names, service_name_of(service), "localhost", "127.0.0.1", "::1"]
        names += [address.reachable().host for address in listeners]
        if service == CONCENTRATOR:
            names.append(CONCENTRATOR_NAME)
            credential = self.registry.concentrator
            identity = self._issue("concentrator", service, credential, names)
        else:
            credential = self.registry.hosts[service].cert
            key = self._pinned_key(predecessor or service)
            identity = self._issue("host", service, credential, names, key)
        pem = identity.key_pem + identity.cert_pem
        self._write_service_key(credential, self.site.identity(service), pem)
        if network.passwords and service != CONCENTRATOR:
            self._issue_rsa(service, names, self._rsa_key(predecessor or service))
        self.site.data(service).mkdir(mode=0o700, exist_ok=True)

    def _pinned_key(self, host: str) -> signing.PrivateKey | None:
        """The host's ECDSA key, if devices on its password listener may have pinned it.

        It is not kept if its certificate is to be revoked, since it may have leaked.
        """
        if self.site.rsa_identity(host).exists() and not self.revokes_old:
            with suppress(FileNotFoundError, ValueError):
                return signing.load_private_key(self.site.identity(host).read_bytes())
        return None

    def _rsa_key_file(self, host: str) -> Path:
        return self.site.ca_key.with_name(f"rsa-{service_name_of(host)}.key")

    def _rsa_key(self, host: str) -> bytes:
        """Devices pin it, so it outlasts migrations and renewals, also those that revoke."""
        if self.replaces_rsa_key:
            return new_rsa_key()
        # The one in use counts: on PostgreSQL, another copy of the folder may have made it.
        with suppress(FileNotFoundError):
            in_use = self.site.rsa_identity(host).read_bytes()
            key_pem, has_certificate, _ = in_use.partition(_CERTIFICATE_START)
            if key_pem and has_certificate:
                return key_pem
        with suppress(FileNotFoundError):
            return self._rsa_key_file(host).read_bytes()
        return new_rsa_key()

    def _issue_rsa(self, host: str, names: list[str], key_pem: bytes) -> None:
        credential = self.registry.hosts[host].cert
        cert_pem = self._authority.issue_rsa(key_pem, host, self.days, names)
        self._write_for(credential, self._rsa_key_file(host), key_pem, files.PRIVATE)
        self._write_service_key(credential, self.site.rsa_identity(host), key_pem + cert_pem)

    def set_public_identity(self, content: bytes | None) -> None:
        """Gives every service the file of the public certificate. None takes it away."""
        for service in (CONCENTRATOR, *self.registry.hosts):
            path = self.site.public_identity(service)
            if content is None:
                self._pending.delete_later(path)
            else:
                self._pending.add_key(path, content)

    def _copy_public_identity(self, host: str) -> None:
        original = self.site.public_identity(CONCENTRATOR)
        if original.exists():
            self._pending.add_key(self.site.public_identity(host), original.read_bytes())

    def issue_signing_key(self, name: str) -> None:
        gateway = self.registry.gateways[name]
        identity = self._issue("gateway", name, gateway.cert, [])
        number = len(gateway.keys)
        path = self.site.signing_key(gateway.host, name, number)
        self._pending.add_key(path, identity.key_pem + identity.cert_pem)
        gateway.keys.append(identity.public_point)
        if replacement := self._replacements.get(gateway.cert.serials[-1]):
            old = self.site.signing_key(gateway.host, name, number - 1)
            self._pending.delete_later(old)
            replacement.obsolete.append(name_of(self.site, old))

    def _free_id(self, pattern: str, start: int) -> str:
        candidates = (pattern.format(number) for number in itertools.count(start))
        return next(name for name in candidates if name.lower() not in self._taken_ids)

    def _take_id(self, name: str) -> None:
        check_id(name)
        self._reserve_id(name)

    def _reserve_id(self, name: str) -> None:
        if max(len(self.registry.gateways), len(self.registry.meters)) > MAX_METERS:
            raise InputError(f"a site holds up to {MAX_METERS:,} meters and as many gateways")
        if name.lower() in self._taken_ids:
            raise InputError(f"the id {name} is taken{self._hint_for_taken(name)}")
        self._taken_ids.add(name.lower())

    def _hint_for_taken(self, name: str) -> str:
        """For one who repeats an `add` that was cut off before it printed anything."""
        for role, known, credential in self.registry.clients():
            if known == name and not credential.revoked:
                cert, _ = self.site.client(role, name)
                hint = f": it was added before, with the certificate {cert}"
                if role == "meter" and self.registry.meters[name].password:
                    hint += ", and `vsmgw meter password` gives it a new password"
                return hint
        return ""

    def gateway(self, name: str) -> Gateway:
        """A real one."""
        if name not in self.registry.gateways or is_load_test(name):
            raise InputError(f"this site has no gateway {name!r}; see `vsmgw gateways list`")
        return self.registry.gateways[name]

    def meter(self, name: str) -> Meter:
        return self.registry.meter(name)

    def add_host(self) -> str:
        hosts = self.registry.hosts
        service_names = set(map(service_name_of, hosts))
        candidates = (f"h{number}" for number in itertools.count(1))
        name = next(each for each in candidates if each not in service_names)
        used_slots = {host.slot for host in hosts.values()}
        free_slot = next(slot for slot in itertools.count() if slot not in used_slots)
        hosts[name] = Host(free_slot, unissued())
        self.issue_server(name)
        self._copy_public_identity(name)
        return name

    def replace_host(self, old: str, new: str) -> None:
        """The new host gets the old one's ports and gateways. The old one's identity ends."""
        hosts = self.registry.hosts
        hosts[new] = Host(hosts.pop(old).slot, unissued())
        by_slot = sorted(hosts, key=lambda name: hosts[name].slot)
        self.registry.hosts = {name: hosts[name] for name in by_slot}
        self.issue_server(new, predecessor=old)
        self._copy_public_identity(new)
        for gateway in self.registry.gateways_of(old):
            self.reassign(gateway, new)

    def add_gateway(self, name: str | None = None, host: str | None = None) -> str:
        hosts = self.registry.hosts
        if host is None:
            host = min(hosts, key=lambda each: len(self.registry.gateways_of(each)))
        host = self.registry.find_host(host)
        if name is None:
            name = self._free_id("gw-{:05d}", len(self.registry.gateways) + 1)
        self._take_id(name)
        self._enter_gateway(name, host)
        return name

    def _enter_gateway(self, name: str, host: str) -> None:
        gateway = Gateway(host, [], unissued(), unissued())
        self.registry.gateways[name] = gateway
        self.issue_signing_key(name)
        self.issue_client("consumer", name, gateway.consumer)

    def add_load_test_gateway(self, name: str, meter: str, host: str) -> None:
        """With its one meter. Their ids are those of a load test, which `check_id` refuses."""
        self._reserve_id(name)
        self._reserve_id(meter)
        self._enter_gateway(name, host)
        self._enter_meter(meter, name, None)

    def add_meter(self, gateway: str, name: str | None = None, timezone: str | None = None) -> str:
        if self.gateway(gateway).cert.revoked:
            raise InputError(f"gateway {gateway} is revoked")
        if timezone is not None:
            load_zone(timezone)
        if name is None:
            name = self._free_id("m-{:05d}", len(self.registry.meters) + 1)
        self._take_id(name)
        self._enter_meter(name, gateway, timezone)
        return name

    def _enter_meter(self, name: str, gateway: str, timezone: str | None) -> None:
        meter = Meter(gateway, unissued(), timezone)
        self.registry.meters[name] = meter
        self.issue_client("meter", name, meter.cert)

    def new_password(self, name: str) -> str:
        """For a meter. Only its digest is kept."""
        if not self.site.config.network.passwords:
            raise InputError("the password listener is off: run `vsmgw configure SITE --passwords`")
        meter = self.meter(name)
        if meter.cert.revoked:
            raise InputError(f"{name} is revoked, and stays so: add a new one")
        password = passwords.generate()
        meter.password = passwords.digest(password.encode())
        return password

    def add_relay(self, name: str, meters: Sequence[str]) -> Relay:
        """A relay that exists gets these meters in addition."""
        relay = self.registry.relays.get(name)
        if relay is not None and relay.cert.revoked:
            raise InputError(f"{name} is revoked, and stays so: add a new one")
        earlier_meters = relay.meters if relay else []
        meters = list(dict.fromkeys([*earlier_meters, *meters]))
        hosts = {self.gateway(self.meter(meter).gateway).host for meter in meters}
        if len(hosts) > 1:
            raise InputError("a relay connects to one host, and these meters are on several")
        refuse_shared_radio_id(name, radio_ids(self.registry, meters))
        if relay is None:
            self._take_id(name)
            relay = Relay([], unissued())
            self.registry.relays[name] = relay
            self.issue_client("relay", name, relay.cert)
        relay.meters = list(meters)
        return relay

    def add_party(
        self, role: PartyRole, name: str, scope: Sequence[str] = (), url: str | None = None
    ) -> None:
        """`scope` is its gateways, or a controller's devices. A known controller gains them."""
        parties = self.registry.parties
        for each in scope:
            if role != "controller" and self.gateway(each).cert.revoked:
                raise InputError(f"gateway {each} is revoked")
            if role == "controller" and not (each in parties and parties[each].is_active("device")):
                raise InputError(f"this site has no device {each!r}; see `vsmgw party list`")
        if role == "controller" and name in parties and parties[name].is_active(role):
            parties[name].scope = list(dict.fromkeys([*parties[name].scope, *scope]))
            return
        if url is not None:
            check_url(url)
            recipients = [party for party in parties.values() if party.is_active("recipient")]
            if len(recipients) >= MAX_RECIPIENTS:
                raise InputError(f"a site has up to {MAX_RECIPIENTS} recipients")
        self._take_id(name)
        parties[name] = Party(role, unissued(), {}, list(scope), url)
        self.issue_party(name)

    def revoke_party(self, name: str) -> None:
        if name not in self.registry.parties:
            raise InputError(f"this site has no party {name!r}; see `vsmgw party list`")
        self.registry.parties[name].cert.serials.clear()

    def new_consumer_password(self, name: str) -> str:
        gateway = self.gateway(name)
        if gateway.cert.revoked:
            raise InputError(f"gateway {name} is revoked")
        password = passwords.generate()
        gateway.password = passwords.digest(password.encode())
        return password

    def revoke_relay(self, name: str) -> None:
        if name not in self.registry.relays:
            raise InputError(f"this site has no relay {name!r}; see `vsmgw relay list`")
        self.registry.relays[name].cert.serials.clear()

    def reassign(self, name: str, host: str) -> None:
        """Gives another host a gateway's keys and its meters'. Its readings must be there."""
        gateway = self.registry.gateways[name]
        number = len(gateway.keys) - 1
        old = self.site.signing_key(gateway.host, name, number)
        self._pending.add_key(self.site.signing_key(host, name, number), old.read_bytes())
        self._pending.delete_later(old)
        self.meter_keys.move(name, host)
        gateway.host = host
        gateway.epoch += 1

    def revoke_meter(self, name: str) -> None:
        self.meter(name).cert.serials.clear()
        self.meter_keys.remove(name)

    def revoke_gateway(self, name: str) -> None:
        """Shuts out its meters, devices and consumer. What it accepted is still delivered."""
        gateway = self.gateway(name)
        gateway.cert.serials.clear()
        gateway.consumer.serials.clear()
        for party in self.registry.parties.values():
            if party.role == "device" and party.scope == [name]:
                party.cert.serials.clear()
        for meter_name, meter in self.registry.meters.items():
            if meter.gateway == name:
                self.revoke_meter(meter_name)

    def save(self) -> None:
        """Publishes the registry, once every file that it names is on disk."""
        self.meter_keys.delete_unused()
        self._pending.sync()
        if self._replacements:
            replacements.write_note(self.site, list(self._replacements.values()))
            self._replacements = {}
        self.registry.has_history = True
        history = self._changed_history()
        if history is not None:
            self._pending.changed[self.site.history_file] = history
        self._backend.publish(self.registry, self._pending.changed)
        # Only now, since it must never hold a change that the registry has not had.
        if history is not None:
            files.replace(self.site.history_file, history)
        self._pending.finish()
        self.finish_replacing()

    def _changed_history(self) -> bytes | None:
        """What the history file is to hold, unless it does."""
        history = self.registry.history()
        content = msgspec.json.encode(history)
        try:
            return None if self.site.history_file.read_bytes() == content else content
        except FileNotFoundError:
            return None if history.is_empty else content

    def finish_replacing(self) -> None:
        """Puts renewed files into place, also those of an earlier change that was cut off."""
        if replacements.is_unfinished(self.site):
            noted = replacements.read_note(self.site)
            self.has_replaced = replacements.install(self.site, self.registry, noted)
            self._backend.publish(self.registry, {})
            replacements.delete_note(self.site)

    def delete_drafts(self) -> None:
        """After a change that is not going to be saved."""
        for replacement in self._replacements.values():
            replacements.delete_drafts(self.site, replacement)


def newest_registry(site: Site) -> Registry:
    """With what other copies of the folder have changed."""
    with hold_site(site):
        return open_backend(site).newest_registry()


@contextmanager
def provision(site: Site) -> Iterator[Provisioner]:
    """One change at a time. Running services see it when the block ends without an error."""
    with hold_site(site):
        registry = open_backend(site).newest_registry()
        provisioner = Provisioner(site, registry)
        provisioner.finish_replacing()
        try:
            yield provisioner
        except BaseException:
            provisioner.delete_drafts()
            raise
        provisioner.save()
