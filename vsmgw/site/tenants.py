"""Changes a gateway's tenant, and gives former tenants logins of their own."""

from datetime import tzinfo

from vsmgw.errors import InputError
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.metering.tenancies import Tenancy
from vsmgw.metering.times import format_local
from vsmgw.pki import passwords
from vsmgw.site import letters
from vsmgw.site.config import load_zone
from vsmgw.site.provisioning import Provisioner, unissued
from vsmgw.site.registry import FormerTenant, Gateway

# A change cannot be taken back, so a mistyped year must not get through.
MAX_DAYS_AHEAD = 31
MAX_TENANTS = 200


def _active_gateway(provisioner: Provisioner, name: str) -> Gateway:
    gateway = provisioner.gateway(name)
    if gateway.cert.revoked:
        raise InputError(f"gateway {name} is revoked")
    return gateway


def _check_time(gateway: Gateway, at_us: int, now_us: int, zone: tzinfo) -> None:
    if at_us < EARLIEST_US:
        raise InputError(f"{format_local(at_us, zone)} is before 2001")
    if at_us > now_us + MAX_DAYS_AHEAD * DAY_US:
        raise InputError(f"{format_local(at_us, zone)} is more than {MAX_DAYS_AHEAD} days ahead")
    last = gateway.tenancies()[-1]
    if at_us < last.from_us:
        raise InputError(
            f"tenant {last.number} moved in at {format_local(last.from_us, zone)}, "
            "and a change must be later than the one before; see `vsmgw tenant list`"
        )
    if last.number >= MAX_TENANTS:
        raise InputError(f"a gateway has up to {MAX_TENANTS} tenants")


def change(provisioner: Provisioner, name: str, at_us: int, now_us: int) -> bool:
    """Begins a tenancy, and ends all logins of the one before. False if it has begun already.

    The old certificates end in the very registry that has the change, so that no kill leaves them
    a view of the new tenant's time.
    """
    gateway = _active_gateway(provisioner, name)
    if gateway.tenant_changes_us[-1:] == [at_us]:
        return False
    _check_time(gateway, at_us, now_us, load_zone(provisioner.site.config.gateway.timezone))
    gateway.former_tenants[gateway.last_tenant] = FormerTenant(entered_us=now_us)
    gateway.tenant_changes_us.append(at_us)
    gateway.password = None
    provisioner.issue_client("consumer", name, gateway.consumer)
    del gateway.consumer.serials[:-1]
    return True


def _former(provisioner: Provisioner, name: str, number: int) -> tuple[FormerTenant, Tenancy]:
    gateway = _active_gateway(provisioner, name)
    if number == gateway.last_tenant:
        raise InputError(
            f"tenant {number} of {name} has not moved out: "
            "use `vsmgw gateways password` or `vsmgw renew`"
        )
    if not 1 <= number < gateway.last_tenant:
        raise InputError(f"{name} has had no tenant {number}; see `vsmgw tenant list`")
    tenancy = gateway.tenancies()[number - 1]
    return gateway.former_tenants.setdefault(number, FormerTenant(tenancy.to_us)), tenancy


def give_login(
    provisioner: Provisioner, name: str, number: int, url: str | None
) -> tuple[Tenancy, str | None]:
    """Replaces a former tenant's certificate and, with the page's URL, their password."""
    former, tenancy = _former(provisioner, name, number)
    paths = provisioner.site.former_tenant(name, number)
    former.cert = unissued()
    provisioner.issue_to_files("consumer", name, former.cert, paths.cert, paths.key)
    if url is None:
        return tenancy, None
    password = passwords.generate()
    former.password = passwords.digest(password.encode())
    # By now, a meter's label may name the next tenant.
    letter = letters.render(letters.Login(url, name, password), meters={})
    provisioner.write_handout(former.cert, paths.letter, letter)
    return tenancy, password


def end_login(provisioner: Provisioner, name: str, number: int) -> None:
    former, _ = _former(provisioner, name, number)
    former.cert = None
    former.password = None
    for path in provisioner.site.former_tenant(name, number):
        provisioner.delete_later(path)
