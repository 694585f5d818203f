"""The values that deploy/helm/vsmgw takes from a site. Its values.schema.json says the same."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from vsmgw.errors import InputError
from vsmgw.fleet import deployment, orchestrators, reach
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.kubernetes import KIND
from vsmgw.maintenance import resharding
from vsmgw.site import Site, digests
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Address, Interface
from vsmgw.site.provisioning import provision
from vsmgw.site.registry import Registry, service_name_of

Values = dict[str, Any]

_HEADING = "# From `vsmgw helm-values`. Keep your own values in a second file."
_IMAGE = re.compile(
    r"(?P<repository>([\w.-]+(:\d+)?/)?[a-z0-9][a-z0-9._/-]*)"
    r"(:(?P<tag>\w[\w.-]{0,127}))?"
    r"(@(?P<digest>sha256:[0-9a-f]{64}))?",
    re.ASCII,
)


def prepare(site: Site, image: str | None) -> Values:
    """Publish the site's settings, note that it runs on Kubernetes, and give its values."""
    of_image = {} if image is None else {"image": _image_values(image)}
    with deployment.lock(site):
        _check(site)
        # This publishes the settings to the database, where replicas read them.
        with provision(site):
            pass
        deployment.remember(site, Deployment(KIND, image))
    return {**of_image, **values_for(site)}


def _check(site: Site) -> None:
    backend = open_backend(site)
    if not backend.supports_replicas:
        raise InputError(
            "Kubernetes needs PostgreSQL, and this site has SQLite: see `vsmgw store move`"
        )
    if problem := backend.container_problem():
        raise InputError(problem)
    reach.check(site)
    if alarms := resharding.alarms(site):
        raise InputError(alarms[0])
    orchestrators.refuse_other_runtime(site, KIND)


def _image_values(image: str) -> Values:
    """All three parts are given, so that none is left over from an earlier image."""
    found = _IMAGE.fullmatch(image)
    if found is None:
        raise InputError(f"{image!r} is not an image's name, like registry.example.org/vsmgw:1")
    return found.groupdict(default="")


def values_for(site: Site) -> Values:
    config = site.config
    registry = site.registry()
    return {
        "gateway": {"replicas": config.swarm.replicas},
        "concentrator": {"replicas": config.swarm.concentrators},
        "site": {
            "id": registry.site,
            "settings": digests.of_replica(config),
            "startSeconds": math.ceil(config.supervision.start_s),
            "memoryMiB": config.containers.memory_mb,
            "concentrator": {"ports": _ports(site.concentrator_listeners())},
            "shards": _shards(site, registry),
        },
    }


def _shards(site: Site, registry: Registry) -> list[Values]:
    gateways = Counter(gateway.host for gateway in registry.real_gateways().values())
    return [
        {
            "name": service_name_of(host),
            "gateways": gateways[host],
            "ports": _ports(site.listeners(registry, host)),
        }
        for host in registry.hosts
    ]


def _ports(listeners: dict[Interface, Address]) -> dict[str, int]:
    return {interface: address.port for interface, address in listeners.items()}


def as_yaml(values: Values) -> str:
    return "\n".join([_HEADING, *_lines(values, indent=""), ""])


def _lines(values: Values, indent: str) -> Iterator[str]:
    """Text and a list's items are written as JSON, so that an id like 1e234567 stays text."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield f"{indent}{key}:"
            yield from _lines(value, f"{indent}  ")
        elif isinstance(value, list):
            yield f"{indent}{key}:"
            for item in value:
                yield f"{indent}  - {json.dumps(item)}"
        else:
            yield f"{indent}{key}: {json.dumps(value)}"
