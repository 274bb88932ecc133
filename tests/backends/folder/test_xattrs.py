"""Attributes that the host cannot hold, with the host itself as the judge."""

import errno
import os
from unittest.mock import Mock

import pytest
from msgspec.structs import replace

from backends.changes import Change
from backends.dir import DirStore
from backends.errors import Refused
from tests.trees import commit, contents, info, new_file, put


@pytest.fixture
def store(tmp_path):
    (tmp_path / "s").mkdir()
    with DirStore(str(tmp_path / "s"), True) as store:
        if not store.traits.keeps_xattrs:
            pytest.skip("the host has no extended attributes")
        put(store, {b"f": b"1"})
        yield store


def labelled(store, *xattrs):
    return Change(b"f", replace(store.head.stat(b"f"), xattrs=xattrs), b"f", in_place=True)


def errno_of(call):
    try:
        call()
    except (OSError, Refused) as error:
        return error.errno
    return 0


@pytest.mark.parametrize("sizes", [[100], [8000], [3000, 3000], [70_000]])
def test_attributes_are_admitted_as_the_host_would(store, tmp_path, sizes):
    xattrs = tuple((b"user.%d" % index, bytes(size)) for index, size in enumerate(sizes))
    (tmp_path / "host").touch()
    expected = errno_of(lambda: [os.setxattr(tmp_path / "host", *each) for each in xattrs])
    before = os.stat(store.location)
    assert errno_of(lambda: store.admit(b"f", info(0o100644, xattrs=xattrs))) == expected
    assert os.stat(store.location).st_mtime_ns == before.st_mtime_ns
    if expected:
        with pytest.raises(Refused) as refusal:
            commit(store, labelled(store, *xattrs), new_file(b"g", b"2"))
        assert refusal.value.errno == errno.E2BIG
        assert (contents(store.head), store.head.stat(b"f").xattrs) == ({b"f": b"1"}, ())
    else:
        commit(store, labelled(store, *xattrs))
        assert store.head.stat(b"f").xattrs == xattrs


def test_unchanged_attributes_are_tried_once(store, monkeypatch):
    monkeypatch.setattr(os, "setxattr", Mock(wraps=os.setxattr))
    for size in range(5):
        store.admit(b"f", info(0o100644, size, xattrs=((b"user.a", b"1"),)))
    assert os.setxattr.call_count == 1


def test_one_attribute_can_take_the_room_that_another_gives_up(store):
    for sizes in ((1, 3000), (3000, 1)):
        xattrs = (b"user.a", bytes(sizes[0])), (b"user.b", bytes(sizes[1]))
        commit(store, labelled(store, *xattrs))
        assert store.head.stat(b"f").xattrs == xattrs
