import time
from datetime import datetime
from types import SimpleNamespace

import pytest

from backends.facets import Moment
from backends.store import Root
from fusefs.commands.revisions import _root_at


@pytest.fixture
def berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2030-03-31", "2030-03-31T23:30+02:00"),  # 23 hours long
        ("2030-10-27", "2030-10-27T23:30+01:00"),  # and 25
        ("2030-03-31T22:30Z", "2030-04-01T00:30+02:00"),
        ("9999-12-31", "2030-10-27T23:30+01:00"),
    ],
)
def test_a_day_ends_at_local_midnight_even_when_the_clocks_change(text, expected, berlin):
    times = ["2030-10-27T23:30+01:00", "2030-04-01T00:30+02:00", "2030-03-31T23:30+02:00"]
    log = [Root(each, int(datetime.fromisoformat(each).timestamp()) * 10**9) for each in times]
    store = SimpleNamespace(timeline=lambda: [Moment(root, True) for root in log], tree=str)
    assert _root_at(store, text).id == expected
