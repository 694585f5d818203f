"""What an observer and a service say to each other.

To a host the observer is a meter, whose empty message is acknowledged after a commit, and not
stored. To the concentrator it is a host that pings. Either tells it what it runs: a host in the
user property `greeting` of its CONNACK, the concentrator in the ping's answer.
"""

from typing import Final

import msgspec

# The role of the observer's certificate.
PROBE: Final = "probe"
GREETING = "greeting"
# It takes a JSON list of failure log records.
RECORDS_PATH = "/v1/observations"
MAX_RECORDS = 50
MAX_DETAIL_CHARS = 200


class Greeting(msgspec.Struct, frozen=True):
    """What a service says of itself to an observer."""

    version: str
    build: str
    # How many depend on it.
    gateways: int
