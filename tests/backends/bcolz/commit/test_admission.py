"""What is said of a change before its commit: that it is refused, or that it should wait."""

import errno

import numpy as np
import pytest

from backends.bcolz import create_array
from backends.changes import Change, Content
from backends.errors import Refused
from backends.tree import BytesReader
from tests.backends.bcolz.stores import created, npy, opened, records
from tests.contract import moved
from tests.trees import commit, contents, folder_contents, info, put

ARRAY = npy(np.arange(5))
PREFIX = b".fusefs-as-is."


@pytest.fixture
def store(tmp_path):
    with created(tmp_path / "s") as store:
        yield store


def is_complete(store, path, data):
    return store.is_complete(path, Content.of(BytesReader(data)))


@pytest.mark.parametrize(
    ("path", "data"),
    [(b"t/a.npy", ARRAY), (b"a.attrs.json", b'{"a": {"b": 1}}'), (b"t/attrs.json", b'{"a": 1}')],
)
def test_a_dataset_file_is_complete_only_with_its_last_byte(store, path, data):
    sizes = [size for size in range(len(data) + 1) if is_complete(store, path, data[:size])]
    assert sizes == [len(data)]
    assert is_complete(store, path + b".tmp", data[:5])


def test_an_array_waits_for_a_header_that_is_written_last(store):
    assert not is_complete(store, b"a.npy", ARRAY + bytes(8))
    assert not is_complete(store, b"a.npy", bytes(128) + ARRAY[128:])


def test_arrays_that_are_always_stored_plain_do_not_wait(store):
    assert is_complete(store, b"a.npy", npy(records(3)))
    assert is_complete(store, b"a.npy", ARRAY + ARRAY)


def test_a_name_may_have_the_prefix_of_escaped_files(store, tmp_path):
    create_array(tmp_path / "n", records(5), layout="superchunk")
    (tmp_path / "n").rename(tmp_path / "s/n")
    files = {b"x.npy": ARRAY, b"x": b"0", PREFIX + b"x": b"1", 2 * PREFIX + b"x": b"2"}
    files |= {PREFIX: b"3", PREFIX + b"y.npy": ARRAY, b"n/g/" + PREFIX + b"z.npy": ARRAY}
    expected = contents(store.head) | files
    for path, data in files.items():
        store.admit(path, info(0o100644))
        put(store, {path: data})
    with opened(store.location, writable=False) as again:
        assert contents(again.head) == expected
    commit(store, Change(PREFIX + b"x", None))
    del expected[PREFIX + b"x"]
    assert contents(store.head) == expected


def test_a_name_with_no_room_for_another_prefix_is_refused(store):
    name = PREFIX.ljust(241, b"x")
    store.admit(name, info(0o100644))
    put(store, {name: b"1"})
    with pytest.raises(Refused) as refusal:
        store.admit(name + b"x", info(0o100644))
    assert refusal.value.errno == errno.ENAMETOOLONG


def test_a_damaged_array_with_too_long_a_name_fails_only_its_own_commit(store, tmp_path):
    put(store, {b"a.npy": ARRAY})
    (tmp_path / "s/a/data/__0.blp").write_bytes(b"spoilt")
    before = folder_contents(store.location)
    with pytest.raises(Refused, match="at most 241 bytes") as refusal:
        commit(store, Change(b"a.npy", None), moved(store, b"a.npy", b"x" * 242))
    assert refusal.value.errno == errno.ENAMETOOLONG
    assert folder_contents(store.location) == before
    commit(store, Change(b"a.npy", None), moved(store, b"a.npy", b"x" * 241))
    assert store.head.stat(b"x" * 241).size == len(ARRAY)
