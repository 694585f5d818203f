"""A site whose replicas Helm runs on Kubernetes, from deploy/helm/vsmgw.

Nothing here talks to Kubernetes. The replicas report to the database, and commands read that.
So a site counts as being there from `vsmgw helm-values` until `vsmgw down`, even while no replica
reports: its pods may be starting, or cut off from the database.
"""

from vsmgw.errors import InputError
from vsmgw.site.layout import KUBERNETES, Site

# The key in ORCHESTRATORS.
KIND = KUBERNETES

HOW_TO_APPLY = "run `vsmgw helm-values` and `helm upgrade --install`"
HOW_TO_STOP = "run `helm uninstall RELEASE` and then `vsmgw down`"


def refusal(advice: str) -> InputError:
    return InputError(f"the site runs on Kubernetes: {advice}")


def refuse_other_start(site: Site) -> None:
    """For a command that would start the site's services in another way."""
    if site.is_on_kubernetes():
        raise refusal(f"to start or change it, {HOW_TO_APPLY}; to leave Kubernetes, {HOW_TO_STOP}")
