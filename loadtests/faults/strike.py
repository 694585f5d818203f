"""The course of one fault on a cluster."""

import msgspec

from vsmgw.failurelog import Fault

# These have no target.
ON_ALL = ("rolling_update", "database_crash")


class Strike(msgspec.Struct):
    """In Unix seconds: it was ordered, was certainly in force, was lifted, and all was well."""

    fault: Fault
    target: str
    # Those that had a replica in it, or depend on what it hit.
    service_names: list[str]
    began: float
    landed: float
    lifted: float
    settled: float
    recovered: bool = False
    # Just before it: the meters on the gateway replicas that it took out, and whether one led.
    meters: int = 0
    leader: bool = False
