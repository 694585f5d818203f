"""When a service is due for rejuvenation, under the supervisor and on a cluster alike."""

from vsmgw.site.config import Rejuvenation

# Why a replica that is about to end is not ready. It still serves.
BEING_REJUVENATED = "it is being rejuvenated"


def sign_of_age(
    policy: Rejuvenation, age_s: float, resident_bytes: float | None, latency_s: float | None
) -> str | None:
    """Why the settings call for a rejuvenation now, if they do. A figure may be unknown."""
    if policy.every_s and age_s >= policy.every_s:
        return f"it has run for {age_s:.0f} s"
    if age_s < policy.min_age_s:
        return None
    if policy.memory_mb and resident_bytes is not None:
        used_mb = resident_bytes / 2**20
        if used_mb > policy.memory_mb:
            return f"it uses {used_mb:.0f} MB"
    if policy.latency_ms and latency_s is not None:
        latency_ms = 1000 * latency_s
        if latency_ms > policy.latency_ms:
            return f"it answers in {latency_ms:.0f} ms"
    return None
