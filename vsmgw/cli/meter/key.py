"""`vsmgw meter key`. Any argument may be a key in the wrong place, so no error repeats one."""

import os

import click

from vsmgw.cli.common import json_option, print_json, say
from vsmgw.cli.meter.key_input import WAYS, GivenKeys, take_keys
from vsmgw.cli.meter.retrying import retry_quarantine
from vsmgw.errors import InputError
from vsmgw.formats.format import MeterKeys
from vsmgw.site import Site
from vsmgw.site.key_changes import KeyChanges
from vsmgw.site.provisioning import newest_registry, provision


def _site_with_meter(folder: str, name: str) -> Site:
    # Unlike Path's, this check raises no error with the name in it.
    if not os.path.isdir(folder):  # noqa: PTH112
        raise InputError("SITE is not a folder")
    site = Site(folder)
    if name not in newest_registry(site).meters:
        raise InputError("this site has no meter with that ID; see `vsmgw meter list`")
    return site


def _earlier_keys(changes: KeyChanges, name: str, given: GivenKeys) -> MeterKeys | None:
    try:
        return changes.current(name)
    except InputError as error:
        if given.aes is None:
            raise InputError(f"{error}: give the AES key too") from None
        if given.auth is None:
            say(f"{error}. If it held an authentication key, set that again too.")
        return None


def _merged(name: str, given: GivenKeys, earlier: MeterKeys | None) -> MeterKeys:
    """A key that is not given stays."""
    if given.aes is not None:
        aes_key = given.aes.key
    elif earlier is not None:
        aes_key = earlier.aes_key
    else:
        raise InputError(f"{name} has no AES key yet: give that too")
    if given.auth is not None:
        return MeterKeys(aes_key, given.auth.key)
    return MeterKeys(aes_key, earlier.auth_key if earlier else None)


def _set(site: Site, name: str, given: GivenKeys) -> tuple[MeterKeys, list[str]]:
    """Also returns what to tell the user."""
    with provision(site) as provisioner:
        earlier = _earlier_keys(provisioner.meter_keys, name, given)
        keys = _merged(name, given, earlier)
        provisioner.meter_keys.set(name, keys)
    lines = []
    if given.aes is not None:
        lines.append(f"Set the AES key of {name} from {given.aes.source}.")
    if given.auth is not None:
        lines.append(f"Set the authentication key of {name} from {given.auth.source}.")
    if keys == earlier:
        lines.append("Its keys are the same as before.")
    elif given.aes is None:
        lines.append("Its AES key stays.")
    elif given.auth is None and keys.auth_key is not None:
        lines.append("Its authentication key stays.")
    return keys, lines


def _remove(site: Site, name: str) -> str:
    with provision(site) as provisioner:
        had_key = provisioner.meter_keys.remove(name)
    return f"Removed the keys of {name}." if had_key else f"{name} has no key."


@click.command(context_settings={"allow_extra_args": True})
@click.argument("folder", metavar="SITE")
@click.argument("name", metavar="ID")
@click.option("--file", "aes_file", metavar="FILE", help="Holds the AES key. - is standard input.")
@click.option("--auth-file", metavar="FILE", help="Holds the authentication key of DLMS or P1.")
@click.option("--remove", is_flag=True, help="Delete both of the meter's keys.")
@json_option
def key(
    folder: str,
    name: str,
    aes_file: str | None,
    auth_file: str | None,
    remove: bool,
    as_json: bool,
) -> None:
    """Set the key that opens a meter's encrypted telegrams.

    A key is 32 hex digits, and is never an argument. Without a file, the keys come from
    VSMGW_AES_KEY and VSMGW_AUTH_KEY, and without those, from a hidden prompt. A key that you
    leave out stays as it is. A running site uses the new key from the next message on, and
    on the telegrams that it has had to quarantine.

    \b
    Example:
      vsmgw meter key site water
      vsmgw meter key site kitchen --file aes.txt --auth-file auth.txt
    """
    if click.get_current_context().args:
        raise InputError(f"a key is never an argument, since other users can see those: {WAYS}")
    if remove and (aes_file is not None or auth_file is not None):
        raise InputError("--remove takes no file")
    site = _site_with_meter(folder, name)
    keys = None
    if remove:
        lines = [_remove(site, name)]
    else:
        # Before the site is locked, since a prompt can take long.
        given = take_keys(aes_file, auth_file)
        if given.aes is None and given.auth is None:
            raise InputError(f"no key was given: {WAYS}")
        keys, lines = _set(site, name, given)
        lines += retry_quarantine(site, name)
    if as_json:
        has_auth_key = keys is not None and keys.auth_key is not None
        print_json({"id": name, "has_key": keys is not None, "has_auth_key": has_auth_key})
    else:
        click.echo("\n".join(lines))
