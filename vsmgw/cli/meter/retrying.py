"""What follows a change of a meter's key or settings: a retry of its quarantined telegrams."""

from vsmgw.cli.common import printable, say
from vsmgw.errors import VsmgwError
from vsmgw.site import Site


def retry_quarantine(site: Site, meter: str | None) -> list[str]:
    """Returns what to tell the user. The change stands, whatever comes of this.

    Without a meter, it retries for all.
    """
    # Only this needs an MQTT client.
    from vsmgw.maintenance import quarantine_retry

    try:
        return [printable(str(retried)) for retried in quarantine_retry.retry(site, meter)]
    except VsmgwError as error:
        say(str(error))
        return []
