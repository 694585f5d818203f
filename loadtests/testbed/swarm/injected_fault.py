"""The course of one fault on a swarm."""

import msgspec

from vsmgw.failurelog import Fault


class InjectedFault(msgspec.Struct, kw_only=True):
    """A fault's record, with whom it hit and when. Times are Unix seconds."""

    fault: Fault
    target: str
    # The services that lost a replica to it, or that depend on what it hit.
    service_names: list[str]
    # When it was ordered.
    began: float
    # When it was certainly in force.
    landed: float
    # When it was taken back.
    lifted: float
    # When all was well again, or the wait for that was given up.
    settled: float
    recovered: bool = False
    # Just before it: the meters on the gateway replicas that it took out, and whether one led.
    meters: int = 0
    leader: bool = False
