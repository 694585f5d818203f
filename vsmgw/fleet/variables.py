"""Prepares a site for deploy/compose.yaml or deploy/stack.yaml, and gives their variables."""

from vsmgw.errors import InputError
from vsmgw.fleet import Progress, kubernetes, orchestrators, reach
from vsmgw.fleet.local import compose
from vsmgw.fleet.swarm import plan, stack_file
from vsmgw.site import Site

_ONLY_HOST = "h1"


def for_compose(site: Site, image: str | None, progress: Progress) -> dict[str, object]:
    kubernetes.refuse_other_start(site)
    _check(site, compose.KIND, "Compose")
    return compose.variables(site, image, progress)


def for_stack(site: Site, image: str | None, progress: Progress) -> dict[str, object]:
    kubernetes.refuse_other_start(site)
    plan.check_site(site)
    reach.check(site)
    _check(site, plan.KIND, "stack")
    return stack_file.variables(site, image, progress)


def _check(site: Site, kind: str, file_name: str) -> None:
    """The site must fit the file, and not be running in another way."""
    if list(site.registry().hosts) != [_ONLY_HOST]:
        raise InputError(f"the {file_name} file runs one host, h1; use `vsmgw up` for this site")
    orchestrators.refuse_other_runtime(site, kind)
