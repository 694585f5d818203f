"""The note in a site's run folder that says what the site runs with."""

from typing import BinaryIO

import msgspec

from vsmgw import files
from vsmgw.errors import InputError, check_version
from vsmgw.site import Site

VERSION = 1


class Deployment(msgspec.Struct):
    """How the site was last brought up. `kind` is a key of `ORCHESTRATORS`."""

    kind: str = "process"
    image: str | None = None
    version: int = VERSION


def read(site: Site) -> Deployment:
    path = site.deployment_file
    try:
        found = msgspec.json.decode(path.read_bytes(), type=Deployment)
    except FileNotFoundError:
        return Deployment()
    except msgspec.DecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_version(path, found.version, VERSION)
    return found


def remember(site: Site, deployment: Deployment) -> None:
    site.run.mkdir(exist_ok=True)
    files.replace(site.deployment_file, msgspec.json.encode(deployment))


def forget(site: Site) -> None:
    site.deployment_file.unlink(missing_ok=True)


def lock(site: Site) -> BinaryIO:
    """Wait until no other command changes what the site runs. Closing the file ends the turn."""
    site.run.mkdir(exist_ok=True)
    return files.lock(site.run / "up.lock", wait=True)
