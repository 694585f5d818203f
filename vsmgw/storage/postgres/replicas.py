# TRANSITIONAL
from vsmgw.storage.membership import ReplicaReport as Replica
from vsmgw.storage.postgres.membership import alive, new_id

__all__ = ["Replica", "alive", "new_id"]
