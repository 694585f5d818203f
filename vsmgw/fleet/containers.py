"""What holds for a service in any container, on this machine or on a cluster."""

from vsmgw.site.layout import Interface

# The user and group that deploy/Dockerfile ends with.
IMAGE_USER = 10001
# The options of Docker's json-file log driver.
LOG_OPTIONS = {"max-size": "10m", "max-file": "2"}


def protocol(interface: Interface) -> str:
    return "udp" if interface == "wake" else "tcp"
