"""Who may command or wake which gateway, according to the registry."""

from vsmgw.metering.load_tests import is_load_test
from vsmgw.metering.periods import SECOND_US
from vsmgw.pki import signing
from vsmgw.protocol import commands
from vsmgw.protocol.commands import MAX_LIFE_US, WAKE_FRESH_US, Command, RefusedError
from vsmgw.site.registry import Party, Registry


def accept(registry: Registry, signed: commands.Signed, now_us: int) -> Command:
    """Raises RefusedError. The gateway checks this itself, and trusts no service with it."""
    command = commands.read(signed)
    if isinstance(command.action, commands.Control):
        if command.action.device not in _controlled_devices(
            registry, command.issuer, command.gateway
        ):
            raise RefusedError("its issuer may not control this device")
    elif not _is_admin(registry, command.issuer):
        raise RefusedError("its issuer is not an administrator")
    issuer = registry.parties[command.issuer]
    if _has_expired(issuer, now_us):
        raise RefusedError("its issuer's certificate has expired")
    if not _has_signed(issuer, signed.signature, commands.signed_message(signed.command)):
        raise RefusedError("its signature does not hold")
    gateway = registry.gateways.get(command.gateway)
    if command.site != registry.site or gateway is None or gateway.cert.revoked:
        raise RefusedError("it is for no active gateway of this site")
    if is_load_test(command.gateway):
        raise RefusedError("it is for a load test's gateway")
    # The issuer's clock may be as far ahead as for a wake-up packet.
    if command.expires_us > now_us + MAX_LIFE_US + WAKE_FRESH_US:
        raise RefusedError("a command expires within 7 days")
    if command.issued_us > now_us + WAKE_FRESH_US:
        raise RefusedError("it was issued in the future: check the clocks")
    return command


def is_authentic(registry: Registry, wake_up: commands.WakeUp) -> bool:
    """Whether a party that may have commands for the gateway has signed the packet."""
    name = wake_up.issuer
    if not _is_admin(registry, name) and not _controlled_devices(registry, name, wake_up.gateway):
        return False
    issuer = registry.parties[name]
    if _has_expired(issuer, wake_up.time_us):
        return False
    return _has_signed(issuer, wake_up.signature, wake_up.signed)


def _is_admin(registry: Registry, name: str) -> bool:
    return name in registry.parties and registry.parties[name].is_active("admin")


def _controlled_devices(registry: Registry, name: str, gateway: str) -> list[str]:
    party = registry.parties.get(name)
    if party is None or not party.is_active("controller"):
        return []
    return [device for device in party.scope if device in registry.devices_of(gateway)]


def _has_expired(party: Party, time_us: int) -> bool:
    return party.cert.expires_s * SECOND_US < time_us


def _has_signed(party: Party, signature: bytes, message: bytes) -> bool:
    keys = (signing.load_public_key(party.keys[serial]) for serial in party.cert.serials)
    return any(signing.verify(key, signature, message) for key in keys)
