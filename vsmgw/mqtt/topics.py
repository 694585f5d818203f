"""Which topic names and filters are lawful (section 4.7 of both versions, and 4.8.2 of MQTT 5)."""

SHARED = b"$share/"


def is_name(topic: bytes) -> bool:
    return bool(topic) and b"#" not in topic and b"+" not in topic


def is_filter(topic_filter: bytes) -> bool:
    """A wildcard is a whole level, and only the last level may be #."""
    levels = topic_filter.split(b"/")
    if levels[-1] == b"#":
        levels.pop()
    return bool(topic_filter) and all(level in (b"", b"+") or is_name(level) for level in levels)


def is_shared_filter(topic_filter: bytes) -> bool:
    """For one that starts with SHARED: a group's name must follow, and then a filter."""
    group, _, rest = topic_filter.removeprefix(SHARED).partition(b"/")
    return is_name(group) and is_filter(rest)
