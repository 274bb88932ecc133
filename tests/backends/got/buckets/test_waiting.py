"""A thread that must not wait gets what is cached, and is told of all else before it would."""

import threading
from contextlib import contextmanager

import pytest

from backends.waiting import WouldWait, this_thread
from tests.backends.got.corpus import noise
from tests.trees import put, read


@contextmanager
def hurried():
    this_thread.may_wait = False
    try:
        yield
    finally:
        this_thread.may_wait = True


def test_a_listing_goes_on_after_each_wait(s3, reopen):
    # Large files lie between the nodes, so that no request brings them all.
    files = {b"f%04d" % n: noise(400_000 if n % 100 == 0 else 9, n) for n in range(1500)}
    writer = reopen(writable=True)
    for start in range(0, 1500, 500):
        put(writer, dict(list(files.items())[start : start + 500]) | {b"z": noise(4 << 20, start)})
    tree = reopen().head
    tree.stat(b"")
    entries, names, waits = tree.list(b""), [], 0
    while not names or names[-1] != b"z":
        try:
            with hurried():
                names.append(next(entries)[0])
        except WouldWait:
            names.append(next(entries)[0])
            waits += 1
    assert names == [*files, b"z"] and waits
    s3.requests.clear()
    with hurried():
        assert [name for name, _ in tree.list(b"")] == names
    assert s3.requests == []


def test_cached_answers_come_while_slow_requests_are_under_way(s3, reopen):
    files = {b"cached": noise(300_000), b"cold": noise(12 << 20, 1)}
    put(reopen(writable=True), files)
    store = reopen()
    assert read(store.head, b"cached") == files[b"cached"]
    cold, arrived, go_on = store.head.open(b"cold"), threading.Semaphore(0), threading.Event()
    s3.fault = lambda _: arrived.release() or (go_on.wait(20) and None)
    slow = [store.refresh, lambda: cold.read(8 << 20, 10)]
    threads = [threading.Thread(target=each) for each in slow]
    try:
        for thread in threads:
            thread.start()
            assert arrived.acquire(timeout=20)
        with hurried():
            assert read(store.head, b"cached") == files[b"cached"]
            assert store.head.stat(b"absent") is None and store.snapshots() == {}
            for call in (
                *slow,
                lambda: cold.read(4 << 20, 10),
                lambda: cold.read(4 << 20, 1 << 20),
            ):
                with pytest.raises(WouldWait):
                    call()
        assert all(thread.is_alive() for thread in threads)
    finally:
        go_on.set()
        for thread in threads:
            thread.join()
    assert b"".join(cold.blocks()) == files[b"cold"]
