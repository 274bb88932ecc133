"""Which calls wait for the broker. A stand-in for libflux counts the requests and holds them up."""

import ctypes
import json
import threading

import pytest

from backends.flux import tree
from backends.flux.live import client
from backends.waiting import WouldWait
from tests.backends.flux.stores import FilesStore, impatient, opened, ref_of
from tests.trees import new_file, read

FILES = {b"%d" % index: b"%d" % index * 100 for index in range(7)}


class Library:
    """The functions of libflux that we call, over a folder of blobs."""

    def __init__(self, folder):
        self.files = files = FilesStore(folder)
        values = {name.decode(): files.valref(data) for name, data in FILES.items()}
        self.entries = {"d": files.dirref(values)}
        self.answers = []
        self.asked, self.may_answer = threading.Event(), threading.Event()
        self.may_answer.set()

    def answer(self, topic, payload):
        if topic == b"content.load":
            return (self.files.path / f"sha1-{payload.hex()}").read_bytes()
        if topic == b"content.store":
            self.files.blob(payload)
            return bytes.fromhex(ref_of(payload).removeprefix("sha1-"))
        if topic == b"kvs.commit":
            self.entries |= {op["key"]: op["dirent"] for op in json.loads(payload[:-1])["ops"]}
        return json.dumps({"rootref": self.files.dirref(self.entries)["data"][0]}).encode()

    def flux_open(self, *_):
        return 1

    def flux_rpc_raw(self, handle, topic, payload, *_):
        answer = self.answer(topic, payload)
        self.answers.append(ctypes.create_string_buffer(answer, len(answer)))
        return len(self.answers)

    def flux_future_wait_for(self, future, seconds):
        self.asked.set()
        assert self.may_answer.wait(seconds)
        return 0

    def flux_rpc_get_raw(self, future, data, size):
        answer = self.answers[future - 1]
        data._obj.value, size._obj.value = ctypes.addressof(answer), len(answer)
        return 0

    def flux_close(self, _):
        pass

    flux_future_destroy = flux_close


@pytest.fixture
def library(tmp_path, monkeypatch):
    library = Library(tmp_path)
    monkeypatch.setattr(client, "_library", lambda: library)
    return library


@pytest.fixture
def store(library, tmp_path):
    with opened(f"flux:local://{tmp_path}/none", writable=True, namespace="primary") as store:
        yield store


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
    slow = threading.Thread(target=read, args=(store.head, b"d/2"))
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
