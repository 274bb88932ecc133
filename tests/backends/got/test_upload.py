"""Bytes that are stored ahead of their commit."""

import errno

import pytest

from backends import got
from backends.changes import Change, Content
from backends.errors import Refused
from backends.got import upload as uploads
from backends.got.packs import bucket, packer
from backends.got.packs.disk import DiskFiles
from backends.got.packs.pack import Place
from backends.got.packs.writers import Lease
from backends.store import Options
from backends.tree import BytesReader
from tests.backends.got.buckets.simulated import Service
from tests.backends.got.corpus import ignore, noise
from tests.backends.got.test_store import is_sound
from tests.trees import commit, contents, info, put, stored_size

MIB = 1 << 20


@pytest.fixture(autouse=True)
def small_packs(monkeypatch):
    monkeypatch.setattr(packer, "PACK_SIZE", MIB)


def added(upload, data):
    content = Content(len(data), upload.add(Content.of(BytesReader(data)), 0, len(data)))
    upload._builder.wait(0)
    return content


def file(path, content):
    return Change(path, info(0o100644, content.size), content=content)


def whole(content):
    return bytes(content.read(0, content.size))


def fail(*_):
    raise OSError(errno.ENOSPC, "full")


@pytest.mark.parametrize("how", ["upload", "value"])
def test_a_commit_reads_nothing_and_makes_the_root_that_it_would_have(store, monkeypatch, how):
    data = bytes(2 * MIB) + noise(3 * MIB) + b"text" * MIB + bytes(2 * MIB)
    held = store.repository.files.writers.as_new_writer(Lease(b"", 0, 60))
    if how == "upload":
        content = added(store.upload(), data)
    else:
        value = uploads.store_value(store.repository, held.tag, data)
        content = uploads.content_of(store.repository, value)
    assert whole(content) == data
    with monkeypatch.context() as patch:
        patch.setattr(uploads._PackedChunk, "read", None)
        commit(store, file(b"f", content))
    held.close()
    root = store.head.id
    commit(store, file(b"f", Content.of(BytesReader(data))))
    assert store.head.id == root and contents(store.head) == {b"f": data} and is_sound(store)
    assert stored_size(store.location) < 3.3 * MIB


@pytest.mark.parametrize("is_another", [False, True])
def test_gc_spares_a_pack_of_which_a_commit_has_linked_a_part(store, reopen, is_another):
    store.add_branch("side", store.head)
    collector = reopen(writable=True, branch="side") if is_another else store
    upload, files = store.upload(), {b"%d" % n: noise(200_000, n) for n in range(14)}
    first, *rest = (file(path, added(upload, data)) for path, data in files.items())
    commit(store, first)
    collector.gc(0, ignore)
    commit(store, Change(first.path, None))
    collector.gc(0, ignore)
    commit(store, first, *rest)
    upload.close()
    collector.gc(0, ignore)
    assert contents(reopen().head) == files and is_sound(reopen())
    assert [whole(each.content) for each in (first, *rest)] == list(files.values())


def test_what_the_store_has_is_declined_so_gc_may_free_it(store):
    put(store, {b"old": noise(3 * MIB)})
    size, content = stored_size(store.location), added(store.upload(), noise(3 * MIB))
    assert stored_size(store.location) == size
    commit(store, Change(b"old", None))
    assert store.gc(0, ignore) > 2 * MIB
    commit(store, file(b"new", content))
    assert contents(store.head) == {b"new": noise(3 * MIB)} and is_sound(store)


@pytest.mark.parametrize("tries_again", [False, True])
def test_a_failed_commit_is_tried_again_or_leaves_nothing(store, monkeypatch, tries_again):
    change = file(b"f", added(upload := store.upload(), noise(3 * MIB)))
    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(DiskFiles, "swap_refs", fail)
        commit(store, change)
    if tries_again:
        commit(store, change)
    upload.close()
    assert contents(store.head) == ({b"f": noise(3 * MIB)} if tries_again else {})
    assert stored_size(store.location) < 3 * MIB * tries_again + 100_000 and is_sound(store)


def test_closing_during_a_commit_deletes_nothing_that_it_has_linked(store, monkeypatch):
    change, flush = file(b"f", added(upload := store.upload(), noise(3 * MIB))), packer.Packer.flush
    monkeypatch.setattr(packer.Packer, "flush", lambda self: upload.close() or flush(self))
    commit(store, change)
    assert contents(store.head) == {b"f": noise(3 * MIB)} and is_sound(store)
    assert store.repository.files.writers.other_writers() == {}


def test_a_value_whose_writer_has_gone_is_refused(store, monkeypatch):
    held = store.repository.files.writers.as_new_writer(Lease(b"", 0, 60))
    value = uploads.store_value(store.repository, held.tag, noise(20_000))
    monkeypatch.setattr(Place, "record", lambda at, real=Place.record: held.close() or real(at))
    with pytest.raises(Refused, match="nothing was committed"):
        commit(store, file(b"f", uploads.content_of(store.repository, value)))
    store.refresh()
    assert contents(store.head) == {}


@pytest.mark.parametrize("when", ["before the commit", "just before the swap"])
def test_a_lease_that_lapses_in_a_bucket_loses_nothing(monkeypatch, when):
    service, url = Service(), "s3://simulated/store"
    monkeypatch.setattr(bucket, "Remote", service.connect)
    got.create(url, Options())
    ours, other = (got.open_store(url, Options(writable=True)) for _ in range(2))
    assert ours.upload() is None
    content = added(upload := ours.upload(keeps_originals=True), noise(3 * MIB))

    def lapse():
        service.hook = None
        del service.objects[f"writers/{upload._held.tag.hex()}"]
        assert other.gc(0, ignore) > MIB

    if when == "before the commit":
        lapse()
    else:
        service.hook = lambda _, method, name: method == "swap" and lapse()
    commit(ours, file(b"f", content))
    assert service.hook is None
    for each in (ours, other):
        each.close()
    with got.open_store(url, Options()) as store:
        assert contents(store.head) == {b"f": noise(3 * MIB)} and is_sound(store)
