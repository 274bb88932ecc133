"""Which automatic snapshots to keep, by the rules of restic's `forget`."""

import re
from collections.abc import Mapping
from datetime import datetime

from backends.store import Root

# For each rule, what two times have in common when they lie in one of its periods.
_PERIODS = {
    "hourly": "%Y %j %H",
    "daily": "%Y %j",
    "weekly": "%G %V",
    "monthly": "%Y %m",
}


def automatic_time(name: str, message: str = "") -> datetime | None:
    """The local time at which a mount took that snapshot, or None if a person did."""
    if message or not re.fullmatch(r"auto-[0-9]{8}T[0-9]{6}Z", name):
        return None
    try:
        return datetime.strptime(name, "auto-%Y%m%dT%H%M%S%z").astimezone()
    except (ValueError, OverflowError):
        return None


def choose(snapshots: Mapping[str, Root], counts: Mapping[str, int]) -> dict[str, bool]:
    """The automatic snapshots, newest first, and whether each is to be kept.

    A rule keeps the newest of each of the last periods that have one. If that leaves it short of
    its count, it keeps the oldest of all too.
    """
    times = {
        name: time
        for name in sorted(snapshots, reverse=True)
        if (time := automatic_time(name, snapshots[name].message))
    }
    kept: set[str] = set()
    for rule, count in counts.items():
        newest: dict[str, str] = {}
        for name, time in times.items():
            newest.setdefault(name if rule == "last" else time.strftime(_PERIODS[rule]), name)
        kept.update([*newest.values(), *list(times)[-1:]][:count])
    return {name: name in kept for name in times}
