"""Which calls wait for the broker. A stand-in for libflux counts the requests and holds them up."""

import threading

import pytest

from backends.flux import tree
from backends.waiting import WouldWait
from tests.backends.flux.stores import impatient
from tests.trees import new_file, read

FILES = {b"%d" % index: b"%d" % index * 100 for index in range(7)}


@pytest.fixture
def store(library, stand_in):
    values = {name.decode(): library.files.valref(data) for name, data in FILES.items()}
    library.entries["d"] = library.files.dirref(values)
    stand_in.refresh()
    return stand_in


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda head: head.stat(b"d/1").size, 100),
        (lambda head: head.stat(b"d/absent"), None),
        (lambda head: head.stat(b".namespaces/job/d/1").size, 100),
        (lambda head: {name for name, _ in head.list(b"d")}, FILES.keys()),
        (lambda head: read(head, b"d/1"), FILES[b"1"]),
    ],
)
def test_a_call_says_that_it_would_wait_until_its_answer_is_cached(store, library, call, expected):
    sent = len(library.answers)
    with impatient(), pytest.raises(WouldWait):
        call(store.head)
    assert len(library.answers) == sent
    assert call(store.head) == expected
    with impatient():
        assert call(store.head) == expected


def test_a_listing_goes_on_after_it_would_have_waited(store, monkeypatch):
    monkeypatch.setattr(tree, "_BATCH", 3)
    listing, names, waits = store.head.list(b"d"), [], 0
    for _ in FILES:
        try:
            with impatient():
                names.append(next(listing)[0])
        except WouldWait:
            waits += 1
            names.append(next(listing)[0])
    assert (names, waits, list(listing)) == ([*FILES], 3, [])


def test_cached_answers_come_while_another_thread_waits(store, library):
    read(store.head, b"d/1")
    library.asked.clear()
    library.may_answer.clear()
    slow = threading.Thread(target=read, args=(store.head, b"d/5"))
    slow.start()
    assert library.asked.wait(30)
    with impatient():
        assert read(store.head, b"d/1") == FILES[b"1"]
        with pytest.raises(WouldWait):
            read(store.head, b"d/3")
    assert slow.is_alive()
    library.may_answer.set()
    slow.join()


def test_no_request_follows_the_pause_of_a_commit(store, library):
    sent = []
    store.commit([new_file(b"new", bytes(500))], lambda: sent.append(len(library.answers)))
    assert store.head.stat(b"new").size == 500
    assert sent == [len(library.answers)]
