"""The kinds of fault. Their names stand in scenario files, failure logs and results."""

import random
from typing import Literal, get_args

import msgspec

LocalKind = Literal[
    "kill",
    "stop",
    "partition",
    "delay",
    "reset",
    "lost_reply",
    "storm",
    "disk_full",
    "write_error",
    "fsync_error",
    "power_loss",
    "clock_jump",
    "leak",
]
ClusterKind = Literal[
    "replica_kill",
    "replica_pause",
    "replica_cut",
    "node_loss",
    "node_cut",
    "rolling_update",
    "database_crash",
]
Kind = Literal[LocalKind, ClusterKind]
# A seed draws from these in this order, so another order gives other schedules.
LOCAL_KINDS: tuple[Kind, ...] = get_args(LocalKind)
CLUSTER_KINDS: tuple[Kind, ...] = get_args(ClusterKind)

ON_LINK = frozenset(("partition", "delay", "reset", "lost_reply", "storm"))
ON_DISK = frozenset(("disk_full", "write_error", "fsync_error", "power_loss"))
IN_SHIM = ON_DISK | {"leak"}
WITHOUT_TARGET = frozenset(("rolling_update", "database_crash"))

_DELAY_RANGE_S = (0.05, 0.4)
# Certificates begin a day early, so they stay valid.
_JUMP_RANGE_S = (600, 12 * 3600)
_LEAK_MB_PER_S = 30


class FaultSpec(msgspec.Struct):
    """One fault to inject. `amount` is a delay's seconds, a jump's seconds, or a leak's MB/s."""

    kind: Kind
    service_name: str
    lasts_s: float = 0
    amount: float | None = None


def usual_amount(kind: Kind, source: random.Random) -> float | None:
    if kind == "delay":
        return source.uniform(*_DELAY_RANGE_S)
    if kind == "clock_jump":
        return source.choice((-1, 1)) * source.randint(*_JUMP_RANGE_S)
    if kind == "leak":
        return _LEAK_MB_PER_S
    return None
