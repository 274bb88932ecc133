import time

import pytest

from backends.store import Root
from fusefs.commands.prune import choose

# Newest first. 2029-12-31 is the Monday of the week that 2030 begins in.
TIMES = "20300102T1030 20300102T1010 20300102T0900 20300101T2330 20291231T1200 20291230T1200 "
NAMES = [f"auto-{each}00Z" for each in (TIMES + "20291101T1200 20291101T1100").split()]


@pytest.mark.parametrize(
    ("zone", "counts", "places"),
    [
        ("UTC", {"last": 2}, [0, 1]),
        ("UTC", {"hourly": 3}, [0, 2, 3]),
        ("UTC", {"daily": 2}, [0, 3]),
        ("CET-1", {"daily": 2}, [0, 4]),
        ("UTC", {"weekly": 2}, [0, 5]),
        ("UTC", {"monthly": 3, "last": 2, "daily": 0}, [0, 1, 4, 6]),
        ("UTC", {"monthly": 4}, [0, 4, 6, 7]),
    ],
)
def test_each_rule_keeps_the_newest_of_its_periods(zone, counts, places, monkeypatch):
    snapshots = dict.fromkeys(NAMES, Root("", 0)) | {"auto-20310101T000000Z": Root("", 0, "mine")}
    with monkeypatch.context() as patch:
        patch.setenv("TZ", zone)
        time.tzset()
        found = choose(snapshots, counts)
    time.tzset()
    assert found == {name: place in places for place, name in enumerate(NAMES)}
