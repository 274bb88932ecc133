"""The costs in requests that docs/buckets.md gives."""

import os
import time
from collections import Counter
from types import SimpleNamespace

import pytest

from backends.common.counts import COUNTS
from backends.got.packs import bucket
from tests.backends.got.buckets.test_mounts import write_and_sync
from tests.mounting import wait_until
from tests.trees import contents, put


def is_look(request):
    return request.path.endswith("/refs") and request.status == 304


def spent(s3):
    """Since the last call, by method, without the looks at the refs that come with time."""
    wait_until(lambda: all(each.status for each in s3.requests))
    requests, s3.requests = s3.requests, []
    return Counter(each.method for each in requests if not is_look(each))


@pytest.mark.parametrize("is_writable", [False, True])
def test_what_a_mount_costs(s3, reopen, mount, tmp_path, is_writable):
    with reopen(writable=True) as store:
        put(store, {b"f": b"1"})
    spent(s3)
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cold")}
    point = mount(s3.url("store"), *([] if is_writable else ["--read-only"]), env=env)
    assert spent(s3) == {"HEAD": 1, "GET": 3} | ({"PUT": 2} if is_writable else {})
    wait_until(lambda: sum(map(is_look, s3.requests)) >= 2)
    assert s3.received == 0 and not spent(s3)
    if is_writable:
        write_and_sync(point / "g", b"2")
        assert spent(s3) == {"PUT": 3}
    point.unmount()
    assert spent(s3) == ({"POST": 2} if is_writable else {})


def test_an_idle_writer_puts_its_lease_every_ten_minutes(s3, reopen, monkeypatch):
    store, began = reopen(writable=True), time.time()
    spent(s3)
    for minute in range(1, 26):
        now = began + 61 * minute
        monkeypatch.setattr(bucket, "time", SimpleNamespace(time=lambda now=now: now))
        store.refresh()
    assert spent(s3) == {"PUT": 2}


def test_what_small_commits_cost(s3, reopen):
    store = reopen(writable=True)
    spent(s3)
    for number in range(40):
        put(store, {b"%d" % number: b"data"})
    assert sum(map(is_look, s3.requests)) == 40
    s3.requests = [each for each in s3.requests if "waiting" not in each.path]  # they go by time
    costs = spent(s3)
    assert costs["PUT"] == 3 * 40 and costs["POST"] <= 2 and costs["GET"] <= 1


def test_only_what_never_changes_may_be_cached(s3, reopen):
    first, second = reopen(writable=True), reopen(writable=True)
    put(first, {b"a": b"1"})
    second._open._queue._note_others()
    put(second, {b"b": b"2"})
    puts = [each for each in s3.requests if each.method == "PUT"]
    kept = {each.path.split("/")[3] for each in puts if "cache-control" not in each.headers}
    assert kept == {"recent"}
    assert {each.headers.get("cache-control") for each in puts} == {None, "no-store"}
    assert any("/waiting/" in each.path for each in puts)


def test_a_second_read_counts_as_hits(reopen):
    put(reopen(writable=True), {b"f": os.urandom(100_000)})
    tree, before = reopen().head, COUNTS.cache_misses
    contents(tree)
    hits, misses = COUNTS.cache_hits, COUNTS.cache_misses
    contents(tree)
    assert before < misses == COUNTS.cache_misses and COUNTS.cache_hits > hits
