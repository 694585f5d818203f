"""Tells a load test's gateways and meters from real ones.

The mark is in the id, and has a character that no release accepts in an id from a user. So no real
meter can have it, and it stays with each reading through any restart, restore or move.
`vsmgw.maintenance.load_tests` has the whole account.
"""

PREFIX = "loadtest~"
# It sorts after every such id, and before every other id that follows them.
PAST_LAST_ID = "loadtest\x7f"
# Also fits the ids that the benchmarks of 0.1.0 gave, which a real meter may have too.
COMMON_PREFIX = "loadtest"


def is_load_test(name: str) -> bool:
    return name.startswith(PREFIX)
