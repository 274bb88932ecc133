"""Deleted means gone: what gc leaves of a store's files, and what sync sends."""

import errno
import random
from pathlib import Path

import pytest
from blake3 import blake3

from backends import got
from backends.changes import Change, Extent
from backends.errors import Damaged, Refused, UnknownRevision
from backends.got.fs.values import Span
from backends.got.fs.walk import needed_blobs
from backends.got.packs import packer
from backends.got.packs.disk import DiskFiles
from backends.got.packs.pack import scan
from backends.store import Options
from tests.backends.got.corpus import ignore, noise
from tests.contract import edited, written
from tests.reliability.kinds import PASSWORD, cheap_keys
from tests.trees import commit, contents, put, read, stored_size

CELL = 32  # Data is made, and changed, in cells of random bytes that can be searched for.
DAY = 86_400 * 10**9
PAIR = {b"kept": noise(3000, 1), b"secret": noise(3000, 2)}


def opened(location, **options):
    options = {"writable": True, "compress": "none", "password": lambda: PASSWORD} | options
    return got.open_store(str(location), Options(**options))


def made(location, encrypt=False):
    with cheap_keys():
        got.create(str(location), Options(encrypt=encrypt, password=lambda: PASSWORD))
    return opened(location)


def bytes_in(folder):
    return b"".join(each.read_bytes() for each in Path(folder).rglob("*") if each.is_file())


def all_bytes(store):
    """Its files as they lie and, with the key, each blob in them, whether listed or not."""
    files = store.repository.files
    places = (place for file, size in files.sizes().items() for place in scan(files, file, size))
    return bytes_in(store.location) + b"".join(place.read(files) for place in places)


def cells(tree):
    return {data[at : at + CELL] for data in tree.values() for at in range(0, len(data), CELL)}


def found_in(data, wanted):
    """Looks at every offset, so it depends on no layout."""
    starts = {cell[:8]: cell for cell in wanted}
    return {starts[key] for at in range(len(data)) if (key := data[at : at + 8]) in starts}


def problems(store):
    return list(store.check(False, ignore))


def spans_of(store):
    items = needed_blobs(store.fs.kv.nodes, store.head.root, bool)
    return [item for item in items if isinstance(item, Span)]


@pytest.fixture
def store(tmp_path):
    with made(tmp_path / "store") as store:
        yield store


@pytest.fixture
def trimmed(store):
    """Returns the extents that the two files had in their shared blob."""
    put(store, PAIR)
    spans = spans_of(store)
    assert len({span.ref for span in spans}) == 1
    commit(store, Change(b"secret", None))
    store.gc(0, ignore)
    return spans


@pytest.mark.parametrize("seed", range(6))
def test_no_deleted_byte_outlasts_gc_or_is_synced(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(packer, "PACK_SIZE", 150_000)
    monkeypatch.setattr(packer, "RECENT_MAX", 20_000)
    rng, head, snapshots, ever, names = random.Random(seed), {}, {}, set(), set()

    def write():
        sizes = (rng.choice([1, 2, 30, 200] * 5 + [2500]) for _ in range(rng.randint(1, 6)))
        new = {rng.randbytes(8).hex().encode(): rng.randbytes(CELL * size) for size in sizes}
        if names and rng.random() < 0.3:
            new = rng.choice(batches)  # This makes the very blob that gc may have cut down.
        batches.append(new)
        put(store, new)
        head.update(new)

    def delete():
        for name in rng.sample(sorted(head), min(len(head), 2)):
            commit(store, Change(name, None))
            del head[name]

    def edit():
        name = rng.choice(sorted(head))
        old, cut = head[name], CELL * rng.randrange(len(head[name]) // CELL)
        new, is_truncated = rng.randbytes(CELL), rng.random() < 0.5
        rest = b"" if is_truncated else old[cut + CELL :]
        head[name] = data = old[:cut] + new + rest
        extents = [Extent(0, cut, None), written(cut, new), Extent(cut + CELL, len(data), None)]
        commit(store, edited(store, name, name, len(data), [x for x in extents if x.start < x.end]))

    def snapshot():
        if snapshots and rng.random() < 0.6:
            store.delete_snapshot(name := rng.choice(sorted(snapshots)))
            del snapshots[name]
        else:
            snapshots[f"s{step}"] = store.add_snapshot(f"s{step}").id, dict(head)

    def verify(location, kept):
        with opened(location, writable=False) as fresh:
            assert (fresh.head.id, contents(fresh.head)) == (store.head.id, head)
            for root, tree in snapshots.values():
                assert contents(fresh.tree(root)) == tree
            assert problems(fresh) == []
            trees = [head, *(tree for _, tree in kept.values())]
            live, data = set().union(*map(cells, trees)), all_bytes(fresh)
        assert found_in(data, ever - live) == set()
        assert {name for name in names.difference(*trees) if name[4:] in data} == set()
        assert cells(head) - found_in(data, live) == set()

    batches = []
    with made(tmp_path / "a", seed % 2 == 1) as store, made(tmp_path / "b") as mirror:
        for step in range(60):
            rng.choice([write, write, delete, edit, edit, snapshot] if head else [write])()
            ever |= cells(head)
            names |= head.keys()
            if step % 7 == 0:
                store.gc(rng.choice([1, DAY]), ignore)
            if step % 15 == 14:
                store.gc(0, ignore)
                verify(store.location, snapshots)
                assert store.gc(0, ignore) == 0
                mirror.pull(store, ignore)
                for name in mirror.snapshots().keys() - snapshots.keys():
                    mirror.delete_snapshot(name)
                mirror.gc(0, ignore)
                verify(mirror.location, snapshots)
        with made(tmp_path / "c") as new:
            new.pull(store, ignore)
        verify(tmp_path / "c", snapshots)


def test_a_dead_range_is_an_error_and_its_hash_is_gone(store, trimmed):
    kept, secret = trimmed
    with opened(store.location, writable=False) as fresh:
        repository = fresh.repository
        assert repository.part(kept.ref, kept.bounds).data[:3000] == PAIR[b"kept"]
        for bounds in (secret.bounds, (2999, 3001)):
            with pytest.raises(Damaged):
                repository.part(secret.ref, bounds)
        with pytest.raises(Damaged):
            repository.get(secret.ref)
    assert blake3(PAIR[b"secret"]).digest() not in all_bytes(store)


def test_a_changed_byte_of_a_remnant_is_noticed_and_sync_mends_it(store, trimmed, tmp_path):
    with made(tmp_path / "copy") as copy:
        copy.pull(store, ignore)
        [pack] = (Path(store.location) / "recent").iterdir()
        pack.write_bytes(pack.read_bytes().replace(PAIR[b"kept"][:8], bytes(8)))
        with opened(store.location, writable=False) as fresh, pytest.raises(Damaged):
            read(fresh.head, b"kept")
        assert b"kept" in [each.path for each in store.check(True, ignore)]
        store.pull(copy, ignore)
    assert problems(store) == []


def test_repair_finds_remnants_without_their_table(store, trimmed):
    [run] = store.repository.refs.runs
    [pack] = (Path(store.location) / "recent").iterdir()
    pack.write_bytes(pack.read_bytes()[: run.places.offset])
    store.close()
    with opened(store.location) as again:
        assert contents(again.head) == {b"kept": PAIR[b"kept"]}
        assert all(each.repaired for each in again.check(True, ignore))
        assert problems(again) == [] and again.repository.refs.whole


def test_sync_sends_only_what_its_roots_need_and_the_rest_later(store, tmp_path):
    put(store, PAIR | {b"third": noise(3000, 3)})
    commit(store, Change(b"third", None))
    store.add_snapshot("both")
    commit(store, Change(b"secret", None))
    store.gc(0, ignore)
    with made(tmp_path / "full") as full, made(tmp_path / "public") as public:
        full.pull(store, ignore)
        store.delete_snapshot("both")
        store.gc(1, ignore)
        public.pull(store, ignore)
        assert PAIR[b"secret"] not in all_bytes(public)
        public.pull(full, ignore)
        assert bytes_in(public.location).count(PAIR[b"kept"]) == 1
        for _ in range(2):  # from two remnants, and then from the one that gc makes of them
            with opened(public.location, writable=False) as fresh:
                assert contents(fresh.tree(fresh.snapshots()["both"].id)) == PAIR
                assert problems(fresh) == []
            public.gc(0, ignore)


@pytest.mark.parametrize("encrypt", [False, True])
@pytest.mark.parametrize("deleted", [[b"secret"], [b"secret", b"t"]])
def test_what_a_gc_with_history_leaves_is_not_synced_and_goes_with_the_next(
    tmp_path, monkeypatch, encrypt, deleted
):
    monkeypatch.setattr(packer, "PACK_SIZE", 1_000_000)
    # The shared blob ends the first pack, where an encrypted store has its padding too.
    files = {b"a%d" % number: noise(105_000, 10 + number) for number in range(9)}
    files |= {b"secret": PAIR[b"secret"], b"t": noise(14_000, 3), b"u": noise(105_000, 4)}
    with made(tmp_path / "store", encrypt) as store, made(tmp_path / "public") as public:
        put(store, files)
        commit(store, *(Change(name, None) for name in deleted))
        store.gc(1, ignore)
        assert PAIR[b"secret"] in all_bytes(store)
        public.pull(store, ignore)
        assert PAIR[b"secret"] not in all_bytes(public) and problems(public) == []
        store.gc(0, ignore)
        assert PAIR[b"secret"] not in all_bytes(store) and problems(store) == []


def test_a_commit_during_gc_may_reuse_the_part_that_gc_took_for_dead(store):
    store.add_branch("side", store.head)
    put(store, PAIR)
    commit(store, Change(b"secret", None))
    again = {b"again": PAIR[b"secret"]}
    with opened(store.location, branch="side") as side:
        store.gc(0, lambda size: size and not side.head.stat(b"again") and put(side, again))
    with opened(store.location, branch="side") as side:
        assert contents(side.head) == again and problems(side) == []
        assert len({span.ref for each in (store, side) for span in spans_of(each)}) == 1


def test_a_root_that_has_lost_a_part_cannot_be_restored_or_merged(store):
    put(store, PAIR)
    old = store.head
    commit(store, Change(b"secret", None))
    store.gc(0, ignore)
    with pytest.raises(UnknownRevision):
        store.restore(old)
    with pytest.raises(UnknownRevision):
        store.merge(old, old.id, None, False)


def test_an_open_file_keeps_its_own_bytes_and_is_named(store):
    put(store, PAIR | {b"third": noise(3000, 3)})
    reader = store.head.open(b"kept")
    commit(store, Change(b"kept", None), Change(b"secret", None))
    store.gc(0, ignore)
    assert PAIR[b"secret"] not in all_bytes(store)
    assert bytes(reader.read(0, 3000)) == PAIR[b"kept"]
    assert store.holders() == ["open files 'kept'"]
    del reader
    store.gc(0, ignore)
    assert PAIR[b"kept"] not in all_bytes(store) and store.holders() == []


def test_snapshots_branches_and_merge_bases_are_named(store):
    put(store, PAIR)
    base = store.add_snapshot("then").id
    store.add_branch("side", store.head)
    with opened(store.location, branch="side") as side:
        put(side, {b"other": b"1"})
    commit(store, Change(b"secret", None))
    store.add_snapshot("now")
    assert store.holders() == ["snapshots 'then'", "branches 'side'", f"merge bases '{base[:16]}'"]


def test_the_room_of_deleted_small_files_comes_back(store):
    files = {b"%04d" % number: noise(3000, number) for number in range(2000)}
    put(store, files)
    commit(store, *(Change(name, None) for name in list(files)[::2]))
    foretold = store.collectable(0)
    assert store.gc(0, ignore) == pytest.approx(foretold, rel=0.05)
    assert stored_size(Path(store.location)) < 1000 * 3000 * 1.1


def test_gc_fails_if_a_full_disk_makes_it_leave_deleted_bytes(store, monkeypatch):
    put(store, PAIR | {b"large": noise(5 << 20)})
    commit(store, Change(b"secret", None))
    monkeypatch.setattr(DiskFiles, "room", lambda _: 2 << 20)
    with pytest.raises(Refused, match="deleted data remains") as caught:
        store.gc(0, ignore)
    assert caught.value.errno == errno.ENOSPC and problems(store) == []


def test_neither_a_bucket_nor_its_cache_keeps_deleted_bytes(s3, tmp_path, monkeypatch):
    def machine(name, **options):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / name))
        return opened(s3.url("store"), **options)

    got.create(s3.url("store"), Options())
    with machine("one") as store:
        put(store, PAIR | {b"large": noise(5 << 20)})
    with machine("two", writable=False) as store:
        assert read(store.head, b"secret") == PAIR[b"secret"]
    with machine("one") as store:
        commit(store, Change(b"secret", None))
        with machine("three"):
            [holder] = store.holders()
            [name] = [each for each in holder.split() if each.startswith("writers/")]
            assert holder == f"the lease {name} of a writer on 'main'"
            assert f"store/{name}" in s3.sizes()
        store.gc(0, ignore)
    assert PAIR[b"secret"] in bytes_in(tmp_path / "two")
    with machine("two") as store:
        store.gc(0, ignore)
        assert read(store.head, b"kept") == PAIR[b"kept"]
    everything = b"".join(map(s3.get, s3.sizes())) + bytes_in(tmp_path)
    assert PAIR[b"kept"] in everything and PAIR[b"secret"] not in everything
