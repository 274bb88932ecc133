"""Flipped, cut and missing files, and input that no writer of ours made."""

import errno
import os
import random
import shutil
from contextlib import suppress

import pytest
from msgspec.msgpack import encode

from backends import got
from backends.changes import Change, Content
from backends.errors import Damaged, Refused, StoreError
from backends.got import GotFS, MemoryBlobs, history
from backends.got.blobs import ref_of
from backends.got.fs.walk import needed_blobs
from backends.got.packs import packer
from backends.got.packs.encoding import codec
from backends.got.packs.files import name_of
from backends.got.packs.refs import decode_refs, encode_refs
from backends.got.tree import GotTree
from backends.store import Options
from backends.tree import Info
from tests.backends.got.corpus import ignore, noise, small_files
from tests.contract import written
from tests.trees import commit, contents, info, new_dir, new_file, put, read, stored_state

FILES = {b"big/%d" % n: noise(150_000, n) for n in range(8)} | small_files(b"small", 200)


@pytest.fixture
def filled(store, location, monkeypatch):
    """A closed store with every kind of file."""
    with monkeypatch.context() as patch:
        patch.setattr(packer, "RECENT_MAX", 1 << 20)
        put(store, FILES)
    store.add_snapshot("one")
    put(store, {b"late": b"in a recent pack"})
    store.close()
    return location


def flip(path, offset):
    with open(path, "r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 0x40]), offset)


def spoil(store, ref):
    """A second call undoes it."""
    place = next(store.repository.places(store.repository.refs.runs, ref, []))
    flip(f"{store.location}/{name_of(place.file)}", place.offset + place.length // 2)


def blob_of(store, path):
    return store.fs.kv.seek(store.head.root, b"/" + path + b"/\0")[1][:32]


def unreadable(tree):
    """The files that fail. All others must be right."""
    failed = set()
    for path, data in FILES.items():
        try:
            assert read(tree, path) == data
        except Damaged:
            failed.add(path)
    return failed


def damage(path, how, rng):
    if how == "remove":
        path.unlink()
    elif how == "cut":
        os.truncate(path, rng.randrange(path.stat().st_size - 1))
    else:
        flip(path, rng.randrange(path.stat().st_size))


@pytest.mark.parametrize("how", ["flip", "cut", "remove"])
@pytest.mark.parametrize("name", ["gotfs.json", "refs", "refs.spare", "index/*"])
def test_a_file_that_can_be_derived_spoils_nothing_and_is_rebuilt(filled, reopen, name, how):
    damage(next(filled.glob(name)), how, random.Random(1))
    reader = reopen()
    assert unreadable(reader.head) == set()
    assert list(reader.snapshots()) == ["one"]
    writer = reopen(writable=True)
    problems = list(writer.check(True, ignore))
    assert [(each.path, each.repaired) for each in problems] == [(None, True)] * (
        name != "refs.spare"
    )
    assert (filled / "refs").read_bytes() == (filled / "refs.spare").read_bytes()
    assert (list(writer.check(False, ignore)), writer.notes()) == ([], [])
    writer.gc(0, ignore)
    assert unreadable(reopen().head) == set()
    size = writer.stored_bytes()
    put(writer, small_files(b"again", 200))
    assert writer.stored_bytes() - size < 100_000


@pytest.mark.parametrize("rounds", [12, pytest.param(300, marks=pytest.mark.soak)])
def test_any_damage_to_a_pack_is_found_and_gives_no_wrong_byte(filled, tmp_path, rounds):
    rng, copy = random.Random(0), tmp_path / "copy"
    compared = 0
    for _ in range(rounds):
        shutil.copytree(filled, copy)
        victim = rng.choice([max(copy.glob("packs/*")), max(copy.glob("recent/*"))])
        damage(victim, rng.choice(["flip", "flip", "flip", "cut", "remove"]), rng)
        packs = {name: data for name, data in stored_state(copy).items() if b"/" in name}
        with got.open_store(str(copy), Options(writable=True)) as store:
            failed = unreadable(store.head)
            problems = list(store.check(True, ignore))
            assert problems
            if not any("lost" in each.reason for each in problems):
                in_head = {each.path for each in problems if each.revision is None}
                assert in_head - {None, b"late"} == failed
                compared += bool(failed)
        assert packs.items() <= stored_state(copy).items()
        with got.open_store(str(copy), Options()) as store:
            assert unreadable(store.head) == failed
            assert all(each.path is not None for each in store.check(False, ignore))
        shutil.rmtree(copy)
    assert compared >= rounds // 4  # rounds in which check had to name exactly the spoilt files


@pytest.mark.parametrize("where", ["header", "table"])
def test_a_recent_packs_own_records_can_be_lost(filled, reopen, where):
    [run] = [run for run in reopen().repository.refs.runs if name_of(run.file).startswith("recent")]
    flip(filled / name_of(run.file), 37 if where == "header" else run.places.offset + 9)
    store = reopen(writable=True)
    assert read(store.head, b"late") == b"in a recent pack"
    put(store, {b"later": b"2"})
    assert all(each.repaired for each in store.check(True, ignore))
    store.gc(0, ignore)
    again = reopen()
    assert read(again.head, b"late") == b"in a recent pack"
    assert list(again.check(False, ignore)) == []


@pytest.mark.parametrize("path", [b"big/3", b"small/d3/e0/f3"])
def test_writing_a_damaged_file_again_stores_it_again(filled, reopen, path):
    store = reopen(writable=True)
    spoil(store, blob_of(store, path))
    failed = unreadable(store.head)
    assert path in failed and len(failed) < len(FILES) / 2
    named = {(each.path, each.revision) for each in store.check(False, ignore) if each.path}
    assert named == {(each, revision) for each in failed for revision in (None, "one")}
    put(store, {each: FILES[each] for each in failed})
    store.delete_snapshot("one")
    store.gc(0, ignore)
    assert unreadable(reopen().head) == set()


def test_gc_deletes_nothing_from_a_store_that_lacks_a_blob(filled, reopen, tmp_path):
    [pack] = filled.glob("packs/*")
    os.rename(pack, tmp_path / "aside")
    store, before = reopen(writable=True), stored_state(filled)
    with pytest.raises(Damaged, match="gc frees nothing"):
        store.gc(0, ignore)
    assert stored_state(filled) == before
    assert any(each.path is not None for each in store.check(True, ignore))
    os.rename(tmp_path / "aside", pack)
    list(store.check(True, ignore))
    store.gc(0, ignore)
    assert unreadable(reopen().head) == set()


def test_sync_from_a_sound_copy_mends_a_repaired_store(filled, reopen, tmp_path):
    shutil.copytree(filled, tmp_path / "copy")
    store = reopen(writable=True)
    spoil(store, blob_of(store, b"big/3"))
    assert b"big/3" in {each.path for each in store.check(True, ignore)}
    with got.open_store(str(tmp_path / "copy"), Options()) as copy:
        assert store.pull(copy, ignore).sent == 150_000
    assert list(store.check(False, ignore)) == []


def test_a_lost_leaf_spoils_only_its_own_entries(filled, reopen):
    spoil(store := reopen(), leaves(store)[0])
    tree = reopen().head
    failed = unreadable(tree)
    assert 0 < len(failed) < len(FILES) / 2
    assert tree.stat(b"").is_dir and tree.stat(b"small").is_dir
    listed = []
    with pytest.raises(Damaged):
        listed.extend(name for name, _ in tree.list(b"small"))
    assert b"d9" in listed
    writer = reopen(writable=True)
    put(writer, {b"small/d9/new": b"1"})
    assert unreadable(reopen().head) == failed


def leaves(store):
    top = store.fs.kv.nodes.child(store.fs.kv.nodes.root(store.head.root), 0)
    assert top.level == 1
    return top.values


def test_a_directory_that_ends_in_a_lost_leaf_takes_new_entries(filled, reopen):
    spoil(store := reopen(), leaves(store)[-1])
    writer = reopen(writable=True)
    failed = unreadable(writer.head)
    directories = (b"", b"small")
    touched = [Change(path, writer.head.stat(path), path, in_place=True) for path in directories]
    commit(writer, *touched, new_file(b"small/a", b"1"))
    tree = reopen().head
    assert read(tree, b"small/a") == b"1"
    assert failed and unreadable(tree) == failed


def test_a_change_beside_a_lost_leaf_is_refused_at_once_or_can_be_committed(store, reopen):
    extents = [written(start, b"x") for start in range(0, 8192 * 500, 8192)]
    sparse = Change(b"sparse", info(0o100644, 8192 * 500), content=Content(8192 * 500, extents))
    put(store, small_files(b"small", 150))
    commit(store, sparse, new_file(b"tail", b"1"))
    entries, outcomes = dict(store.head.walk()), set()
    refs = [
        each
        for each in needed_blobs(store.fs.kv.nodes, store.head.root, bool)
        if type(each) is bytes
    ]
    blobs = {ref: store.repository.get(ref) for ref in refs}
    for lost in leaves(store)[1:]:
        spoil(store, lost)
        damaged, memory = reopen(), MemoryBlobs()
        memory.blobs = {ref: blob for ref, blob in blobs.items() if ref != lost}
        fs = GotFS(memory)
        for path, each in entries.items():
            try:
                damaged.admit_change(path)
            except Refused as error:
                outcomes.add(error.errno)
                continue
            root = fs.apply(store.head.root, [Change(path, None), Change(b"a", each, path)])
            assert fs.stat(root, b"a") == each
            root = fs.apply(store.head.root, [Change(path, each, path, in_place=True)])
            assert fs.stat(root, path) == each
            outcomes.add(None)
        spoil(store, lost)
    assert outcomes == {None, errno.EIO}


def test_a_mount_refuses_to_move_what_reaches_into_a_lost_leaf_and_goes_on(filled, reopen, mount):
    spoil(store := reopen(), leaves(store)[-1])
    mounted = mount(filled)
    with pytest.raises(OSError) as caught:
        os.rename(mounted / "small", mounted / "moved")
    assert caught.value.errno == errno.EIO
    os.rename(mounted / "big/0", mounted / "small/a")
    mounted.unmount()
    assert read(reopen().head, b"small/a") == FILES[b"big/0"]


def test_a_lost_log_page_stops_no_commit(filled, reopen):
    store = reopen(writable=True)
    spoil(store, store.repository.refs.branches[b"main"].log)
    put(store, {b"a": b"1"})
    assert [root.id for root in store.log()] == [store.head.id]
    assert any("log of branch 'main'" in each.reason for each in store.check(True, ignore))
    store.gc(0, ignore)
    assert list(store.check(False, ignore)) == []


def test_with_both_copies_of_the_refs_gone_the_error_says_so(filled, reopen):
    (filled / "refs").write_bytes(b"")
    (filled / "refs.spare").unlink()
    with pytest.raises(Damaged, match=r"refs fails its checksum, and refs\.spare is missing"):
        reopen()


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.choice([rng.randrange(len(data) + 1), rng.randrange(12)])
        new = rng.choice([b"", b"\xff", b"\0", b"\xdd\xff\xff\xff\xff", rng.randbytes(1)])
        data[at : at + rng.choice([0, len(new), len(new), 9])] = new
    return bytes(data)


def test_mutated_nodes_and_logs_raise_only_our_errors():
    rng, blobs = random.Random(0), MemoryBlobs()
    fs = GotFS(blobs)
    files = [new_file(b"d/%d" % number, b"%d" % number) for number in range(120)]
    root = fs.apply(fs.empty(), [new_dir(b"d"), *files])
    root = other = fs.put(root, b"l", Info(0o120777, 1, target=b"d", xattrs=((b"a", b"b"),)))
    root = fs.write(root, b"d/5", b"changed")
    branch = history.extend(blobs, None, history.entry_now(root))
    refs = [each for each in needed_blobs(fs.kv.nodes, root, bool) if isinstance(each, bytes)]
    refused = 0
    for _ in range(500):
        ref = rng.choice([*refs, branch.log])
        sound, blobs.blobs[ref] = blobs.blobs[ref], mutated(blobs.blobs[ref], rng)
        fs = GotFS(blobs)
        try:
            list(history.entries(blobs, branch))
            list(fs.changed_paths(other, root))
            for path, each in GotTree(fs, root).walk():
                if each.is_file:
                    fs.open(root, path).read(0, 4096)
        except StoreError:
            refused += 1
        blobs.blobs[ref] = sound
    assert 200 < refused < 500


def test_mutated_refs_with_a_right_checksum_raise_only_our_errors(filled, reopen):
    rng, body = random.Random(0), encode_refs(reopen().repository.refs)[32:]
    opened = served = 0
    for _ in range(400):
        changed = mutated(body, rng)
        with suppress(StoreError):
            decode_refs(ref_of(changed) + changed, "refs")
            (filled / "refs").write_bytes(ref_of(changed) + changed)
            with got.open_store(str(filled), Options()) as store:
                opened += 1
                list(store.log())
                assert read(store.head, b"big/1") == FILES[b"big/1"]
                served += 1
    assert 20 < opened < 400
    assert served > 10


@pytest.mark.parametrize("method", ["zstd", "lz4"])
def test_mutated_blosc_frames_raise_only_our_errors(method):
    rng, data = random.Random(0), b"".join(FILES[path] for path in sorted(FILES)[8:30])
    stored, refused = codec.Compression.parse(method).shrink(data), 0
    for _ in range(500):
        try:
            assert len(codec.expand(mutated(stored, rng), len(data))) == len(data)
        except Damaged:
            refused += 1
    assert 100 < refused < 500


def test_a_node_whose_keys_would_fill_memory_is_refused():
    blobs = MemoryBlobs()
    node = blobs.put(encode([0, [0] * 4000, [b"x" * 2000] * 4000, [b""] * 4001]))
    with pytest.raises(Damaged, match="MiB of keys"):
        contents(GotTree(GotFS(blobs), blobs.put(encode(["gotkv", 0, b"/", node]))))
