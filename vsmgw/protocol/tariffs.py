"""How a host tells the concentrator of its gateways' TAF2 profiles."""

from typing import Annotated

import msgspec

from vsmgw.errors import InputError, check_version
from vsmgw.metering.profiles import GatewayConfig, Profile
from vsmgw.versioned import Versioned

PATH = "/v1/tariffs"
VERSION = 1
MAX_GATEWAYS = 1000


class GatewayTariffs(msgspec.Struct, gc=False):
    """What one revision of a gateway's config has led to. `data` is stored as it is."""

    gateway: str
    revision: Annotated[int, msgspec.Meta(ge=0, le=2**53)]
    data: bytes


class Offer(msgspec.Struct):
    """A host asks about the revisions that its gateways have, and gives what was lacking."""

    revisions: Annotated[dict[str, int], msgspec.Meta(max_length=MAX_GATEWAYS)] = {}
    given: Annotated[list[GatewayTariffs], msgspec.Meta(max_length=MAX_GATEWAYS)] = []


class Lacking(msgspec.Struct):
    """The gateways of which the concentrator has another revision, or none."""

    gateways: list[str]


class _Data(Versioned):
    profiles: list[Profile]


def of_config(gateway: str, config: GatewayConfig) -> GatewayTariffs:
    profiles = [profile for profile in config.profiles if profile.taf == 2]
    data = msgspec.msgpack.encode(_Data(VERSION, profiles))
    return GatewayTariffs(gateway, config.revision, data)


def profiles_in(tariffs: GatewayTariffs) -> list[Profile]:
    """Those in force, and those that have ended within 400 days of the latest profile file."""
    source = f"the tariff of {tariffs.gateway}"
    try:
        check_version(source, msgspec.msgpack.decode(tariffs.data, type=Versioned).version, VERSION)
        return msgspec.msgpack.decode(tariffs.data, type=_Data).profiles
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{source} is damaged: {error}") from None
