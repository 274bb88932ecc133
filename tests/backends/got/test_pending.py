"""Changes that one process stores and another takes in, and work that gc gets in the way of."""

import pytest

from backends import got
from backends.changes import Change
from backends.errors import Damaged
from backends.got.packs import packer, pending
from backends.got.packs.transaction import GotTransaction
from backends.got.packs.writers import STAGED, Lease, PendingName
from backends.store import Options
from tests.backends.got.corpus import ignore, noise
from tests.backends.got.test_store import interrupting, is_sound
from tests.trees import commit, contents, new_file, put


@pytest.fixture(params=["disk", "bucket"])
def location(request, tmp_path):
    request.getfixturevalue("encrypting")
    is_remote = request.param == "bucket"
    made = request.getfixturevalue("s3").url("store") if is_remote else str(tmp_path / "store")
    got.create(made, Options())
    return made


def stage(worker, tag, label, data):
    worker.repository.files.writers.tag = tag
    transaction = GotTransaction(worker.repository)
    try:
        root = got.GotFS(transaction).write(worker.head.root, label.encode(), data)
        name = PendingName(STAGED, tag, label)
        pending.save(worker.repository.files, name, transaction.export(root))
    finally:
        transaction.close()
    return name


@pytest.mark.parametrize("size", [1000, 5 << 20])
def test_gc_spares_a_live_writers_record_and_frees_a_dead_ones(store, reopen, size):
    files, worker = store.repository.files, reopen()
    live, dead = (files.writers.as_new_writer(Lease(b"main", 1)) for _ in range(2))
    name = stage(worker, live.tag, "kept", noise(size))
    stage(worker, dead.tag, "lost", noise(size, 1))
    dead.close()
    assert (files.writers.is_writer(live.tag), files.writers.is_writer(dead.tag)) == (True, False)
    store.gc(0, ignore)
    assert list(files.writers.list_pending(STAGED)) == [name]
    record = pending.load(files, name)
    assert bool(record.runs) == (size > pending.INLINE_MAX)
    store.edit(lambda fs, _: fs.kv.nodes.blobs.take(record) or record.change)
    live.close()
    store.gc(0, ignore)
    assert contents(reopen().head) == {b"kept": noise(size)} and is_sound(store)
    padded = files.cipher.padded(size + 20_000)
    assert store.stored_bytes() < padded + 30_000 and files.writers.list_pending(STAGED) == {}


def test_a_record_under_another_name_is_damaged(store, reopen):
    files = store.repository.files
    name, other = stage(reopen(), bytes(4), "a", b"1"), PendingName(STAGED, bytes(4), "b")
    assert pending.load(files, other) is None
    files.writers.write_pending(other, files.load(name.path).data)
    with pytest.raises(Damaged):
        pending.load(files, other)


def test_a_commit_that_gc_gets_in_the_way_of_sends_no_pack_again(store, reopen, monkeypatch):
    monkeypatch.setattr(packer, "PACK_SIZE", 1 << 20)
    old, new = noise(2 << 20), noise(9 << 20, 1)
    put(store, {b"old": old})
    commit(store, Change(b"old", None))
    store.add_branch("side", store.head)
    side, sent, freed = reopen(writable=True, branch="side"), [], []
    write = side.repository.files.write

    def counted(file, parts):
        sent.append(sum(map(len, parts := list(parts))))
        write(file, parts)

    monkeypatch.setattr(side.repository.files, "write", counted)
    collect = interrupting(b"c", lambda: freed.append(store.gc(0, ignore)))
    commit(side, new_file(b"a", old), new_file(b"b", new), collect)
    assert freed[0] > len(old)
    assert sum(sent) < len(old) + len(new) + (3 << 19)
    assert contents(reopen(branch="side").head) == {b"a": old, b"b": new, b"c": b"1"}
    side.close()
    store.gc(0, ignore)
    assert is_sound(store)
