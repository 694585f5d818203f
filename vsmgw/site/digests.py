"""Short digests of vsmgw.toml, by which a command sees whether what runs has today's settings.

A digest covers the settings that one part reads as it starts. It leaves out those that have
their default, so that it stays the same under a release that has more settings.
"""

from collections.abc import Collection
from functools import lru_cache
from hashlib import sha256

import msgspec

from vsmgw.site.config import Config

# Running services take these up by themselves, with their new certificates.
_FOLLOWED = {"network.names"}
_SERVICE_TABLES = ("network", "gateway", "concentrator", "headend", "store")


def _digest(config: Config, covered: Collection[str]) -> str:
    """`covered` has the names of whole tables, and of single settings as `table.key`."""
    defaults = msgspec.to_builtins(Config())
    changed = {}
    for table, values in msgspec.to_builtins(config).items():
        if table == "version":
            continue
        for key, value in values.items():
            name = f"{table}.{key}"
            is_covered = (table in covered or name in covered) and name not in _FOLLOWED
            if is_covered and value != defaults[table][key]:
                changed[name] = value
    return sha256(msgspec.json.encode(changed, order="sorted")).hexdigest()[:12]


@lru_cache(maxsize=1)
def of_service(config: Config) -> str:
    return _digest(config, _SERVICE_TABLES)


def of_replica(config: Config) -> str:
    """All that a cluster's replica reads as it starts: it judges its own age."""
    return _digest(config, (*_SERVICE_TABLES, "rejuvenation"))


def of_container(config: Config) -> str:
    """What is fixed when a container is made: its ports, its limits, and who has its addresses."""
    return _digest(config, ("network", "containers", "rejuvenation.strategy"))


def of_supervisor(config: Config) -> str:
    return _digest(config, ("network", "containers", "supervision", "rejuvenation"))
