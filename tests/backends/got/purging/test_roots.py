"""What a purge makes of a store's roots, logs and files."""

import errno
import random
import shutil
from collections import Counter

import pytest
from msgspec.structs import replace

from backends.changes import Change
from backends.errors import Damaged, Refused, UnknownRevision
from backends.got import history
from backends.got.bounds import exclude, include, overlaps
from backends.got.kv import nodes
from backends.got.packs import packer
from backends.got.packs.disk import DiskFiles
from backends.tree import link_path
from tests.backends.got.corpus import ignore, noise
from tests.backends.got.test_deleted import (
    CELL,
    DAY,
    all_bytes,
    cells,
    found_in,
    made,
    opened,
    problems,
)
from tests.mounting import run
from tests.reliability import specimen
from tests.trees import commit, contents, info, new_file, put, stored_state

NAME, SECRET = b"folder/name-of-the-secret", noise(3200, 1)


@pytest.fixture
def store(tmp_path):
    with made(tmp_path / "store") as store:
        yield store


def purge(store, *paths):
    return store.purge(paths, False, ignore)


def is_gone(store, data=SECRET, name=b"of-the-secret"):
    left = all_bytes(store)
    return name not in left and not found_in(left, cells({b"": data}))


def linked(store, link, data, *names):
    shared = info(0o100644, len(data), link=link, nlink=len(names))
    file = replace(new_file(link_path(link), data), info=shared)
    commit(store, file, *(Change(name, shared) for name in names))


def everything(location):
    """Each branch's log and each snapshot, with all that they show."""
    with opened(location, writable=False) as store:
        named = sorted(store.snapshots().items())
        found = {None: [(name, x, contents(store.tree(x.id))) for name, x in named]}
        for name in store.branches():
            with opened(location, writable=False, branch=name) as each:
                found[name] = [(name, x, contents(each.tree(x.id))) for x in each.log()]
    return {
        key: [(name, replace(root, id=""), files) for name, root, files in rows]
        for key, rows in found.items()
    }


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.soak) for n in range(1, 40))]
)
def test_all_history_stays_but_for_the_purged_paths(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(packer, "PACK_SIZE", 150_000)
    monkeypatch.setattr(packer, "RECENT_MAX", 20_000)
    rng, location, secrets = random.Random(seed), tmp_path / "store", {}
    purged, branches = [b"d0/secret-file", b"secret-folder"], ["main"]

    def write(store):
        files = {}
        for _ in range(rng.randint(1, 4)):
            folder = rng.choice([b"d0", b"d1", b"secret-folder"])
            path = rng.choice([b"%b/%d" % (folder, rng.randrange(9)), *purged[:1]])
            files[path] = rng.randbytes(CELL * rng.choice([1, 30, 30, 30, 2100]))
            if b"secret" in path:
                secrets[len(secrets)] = files[path]
        with store.with_message(f"step {step}"):
            put(store, files)

    with made(location, encrypt=seed % 2 == 1) as store:
        put(store, {purged[0]: b"1", b"secret-folder/x": b"2"})
        store.add_snapshot("first")
    for step in range(28):
        with opened(location, branch=rng.choice(branches)) as store:
            for _ in range(rng.choice([1, 1, 1, 7])):  # Many in a row make a journal.
                write(store)
            other = rng.choice(branches)
            if step % 7 == 1:
                branches.append(f"b{step}")
                store.add_branch(branches[-1], store.head)
            elif step % 7 == 2:
                store.add_snapshot(f"s{step}", "why")
            elif step % 7 == 3:
                store.merge(store.tree(store.branches()[other].id), other, "theirs", False)
            elif step == 11:
                store.gc(1, ignore)  # Bytes of the roots that it frees stay in some packs.
            elif step == 26 and other not in ("main", store.branch):
                store.delete_branch(other, force=True)
                branches.remove(other)
    expected = everything(location)
    for rows in expected.values():
        for *_, files in rows:
            for path in [each for each in files if b"secret" in each]:
                del files[path]
    twin = shutil.copytree(location, tmp_path / "twin")

    with opened(location) as store, opened(twin) as other:
        before, old = stored_state(location), store.snapshots()["first"].id
        rehearsed = store.purge(purged, True, ignore)
        assert stored_state(location) == before
        report = purge(store, *purged)
        assert replace(report, freed=0) == rehearsed and not report.holders
        assert report.snapshots["first"].old == old
        assert report.snapshots["first"].new == store.snapshots()["first"].id
        with pytest.raises(UnknownRevision):
            store.tree(old)
        left = all_bytes(store)
        assert b"secret-" not in left and not found_in(left, cells(secrets))
        assert problems(store) == []
        for path in purged:
            purge(other, path)
        assert (other.branches(), dict(other.snapshots())) == (
            store.branches(),
            dict(store.snapshots()),
        )
        assert everything(location) == expected
        for index in (location / "index").glob("*"):
            index.unlink()
        list(store.check(True, ignore))
    assert everything(location) == expected


def test_a_merge_after_a_purge_starts_where_the_branches_parted(store):
    put(store, {NAME: b"1", b"a": b"old", b"b": b"old"})
    store.add_branch("before", store.head)
    put(store, {NAME: SECRET})  # The purge makes this root equal to the one before.
    put(store, {b"a": b"main"})
    purge(store, NAME)
    store.add_branch("after", store.head)
    put(store, {b"other-secret": b"2"})
    for name in ("before", "after"):
        with opened(store.location, branch=name) as other:
            put(other, {b"b" if name == "before" else b"a": name.encode()})
    purge(store, b"other-secret")
    store.gc(0, ignore)
    for name in ("before", "after"):
        merged = store.merge(store.tree(store.branches()[name].id), name, None, False)
        assert merged.base and not merged.clashes
    assert contents(store.head) == {b"folder": None, b"a": b"after", b"b": b"before"}


def test_a_contested_path_leaves_the_log(store):
    put(store, {NAME: b"1", b"kept": b"1"})
    commit(store, *(replace(new_file(x, SECRET + x), contested=True) for x in (NAME, b"kept")))
    assert store.branch != "main"
    purge(store, NAME)
    log = store.repository.refs.branches[store.branch.encode()].log
    assert history.load(store.repository, log).facts.contested == (b"kept",)
    assert b"of-the-secret" not in all_bytes(store)


def test_other_paths_with_the_same_bytes_are_named_and_stay(store):
    large = noise(700_000, 2)
    put(store, {NAME: SECRET, b"folder/large": large, b"neighbour": noise(3200, 3)})
    put(store, {b"old copy": SECRET, b"longer": large + b"more"})
    store.add_snapshot("then")
    commit(store, Change(b"old copy", None))
    commit(store, new_file(b"gone", b"1"), new_file(b"other", b"2"), new_file(b"folder/x", b"xyz"))
    assert purge(store, b"folder").copies == {"longer": "main", "old copy": "then"}
    assert contents(store.tree(store.snapshots()["then"].id))[b"old copy"] == SECRET
    assert purge(store, b"old copy", b"longer").copies == {}
    assert is_gone(store, SECRET + large[:3200]) and problems(store) == []


def test_a_copy_that_was_stored_apart_is_named(store):
    put(store, {NAME: SECRET, b"neighbour": b"1"})
    commit(store, Change(b"neighbour", None))
    store.gc(0, ignore)  # What is left of a blob serves no new file.
    put(store, {b"again": SECRET})
    assert purge(store, NAME).copies == {"again": "main"}


def test_a_hard_linked_file_goes_with_its_last_name(store):
    linked(store, 7, SECRET, b"one", b"three", b"two")
    assert purge(store, b"one").copies == {"three": "main", "two": "main"}
    assert store.head.stat(b"two").nlink == 2 and problems(store) == []
    assert purge(store, b"two", b"three").copies == {}
    assert store.head.stat(link_path(7)) is None
    assert is_gone(store) and problems(store) == []


def test_a_root_that_is_a_file_becomes_an_empty_folder(store):
    store.edit(lambda fs, root: fs.write(root, b"", SECRET))
    purge(store, b"file")
    assert contents(store.head) == {} and is_gone(store) and problems(store) == []


def test_the_same_file_can_be_committed_again(store):
    put(store, {NAME: SECRET})
    old = store.head.id
    purge(store, NAME)
    put(store, {NAME: SECRET})
    store.gc(0, ignore)
    with opened(store.location, writable=False) as reader:
        assert reader.head.id == old and contents(reader.head)[NAME] == SECRET
    purge(store, NAME)
    assert is_gone(store)


@pytest.mark.parametrize(
    ("paths", "code"),
    [
        ([NAME, b"absent"], errno.ENOENT),
        ([NAME + b"/below"], errno.ENOENT),
        *(([NAME, bad], errno.EINVAL) for bad in (b"", b"/0000000000000007", b"a//b", b"a\0")),
    ],
)
def test_a_bad_path_changes_nothing(store, paths, code):
    put(store, {NAME: SECRET})
    before = stored_state(store.location)
    with pytest.raises(Refused) as refusal:
        purge(store, *paths)
    assert refusal.value.errno == code and stored_state(store.location) == before


def test_a_damaged_store_is_left_as_it_is(store, tmp_path):
    put(store, {NAME: SECRET, b"large": noise(5 << 20)})
    for pack in (tmp_path / "store/packs").iterdir():
        pack.unlink()
    refs = store.repository.refs
    with opened(store.location, writable=False) as fresh, pytest.raises(Damaged):
        contents(fresh.head)
    with pytest.raises(Damaged, match="nothing is purged"):
        purge(store, NAME)
    assert store.repository.reload().refs == refs


@pytest.mark.parametrize("cure", ["purge", "gc"])
def test_the_files_that_an_interrupted_purge_left_go_next_time(store, monkeypatch, cure):
    put(store, {NAME: SECRET, b"kept": b"1"})
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(DiskFiles, "delete", lambda *_: 1 / 0)
        purge(store, NAME)
    assert not is_gone(store)
    assert list(store.check(True, ignore)) == []
    assert all(store.tree(root.id).stat(NAME) is None for root in store.log())
    purge(store, NAME) if cure == "purge" else store.gc(7 * DAY, ignore)
    assert is_gone(store) and len(list(store.log())) == 2


def test_an_open_file_is_named_until_it_is_closed(store):
    put(store, {NAME: SECRET, b"kept": noise(900_000)})
    reader, other = store.head.open(NAME), store.head.open(b"kept")
    for _ in range(2):
        [holder] = purge(store, NAME).holders
        assert NAME.decode() in holder and reader.read(0, 5000) == SECRET
    del reader
    assert purge(store, NAME).holders == [] and is_gone(store)
    assert other.read(0, 1 << 20) == noise(900_000)


def test_an_upload_that_holds_the_bytes_is_named_until_it_ends(store):
    data, upload = noise(20 << 20), store.upload()
    change = new_file(NAME, data)
    change.content.extents = upload.add(change.content, 0, len(data))
    commit(store, change)
    assert "lease" in purge(store, NAME).holders[0]
    upload.close()
    assert purge(store, NAME).holders == [] and store.stored_bytes() < 100_000


@pytest.mark.parametrize("version", ["0.1.0", "got-version-2-released"])
def test_a_store_of_an_earlier_version_is_purged(version, tmp_path):
    run("tar", "-xpf", specimen.STORED / version / "got.tar.xz", "--no-same-owner", "-C", tmp_path)
    location = tmp_path / "clean/s.got"
    expected = everything(location)
    with opened(location) as store:
        assert store.repository.refs.version < 3
        path = next(path for path, each in store.head.walk() if each.is_file and not each.link)
        assert purge(store, path).snapshots and problems(store) == []
    for rows in expected.values():
        for *_, files in rows:
            files.pop(path, None)
    assert everything(location) == expected


@pytest.mark.parametrize("path", [b"d1/7", b"d1"])
def test_a_node_that_many_roots_share_is_read_once(store, monkeypatch, path):
    put(store, {b"d%d/%d" % (n % 3, n): b"%d" % n for n in range(3000)})
    for number in range(20):
        put(store, {b"d%d/new" % (number % 3): b"new %d" % number})
    store.close()
    visits, load = Counter(), nodes.Nodes.load

    def counting(self, ref, first, level):
        visits[ref] += first.startswith(b"/")
        return load(self, ref, first, level)

    decoded, decode = Counter(), nodes._decode
    monkeypatch.setattr(nodes.Nodes, "load", counting)
    monkeypatch.setattr(nodes, "_decode", lambda *x: decoded.update([x[:2]]) or decode(*x))
    with opened(store.location) as fresh:
        assert purge(fresh, path).roots == 21
    reads = [count for (_, key), count in decoded.items() if key.startswith(b"/")]
    assert len(reads) > 40 and max(reads) == 1
    # Only the nodes at the edges of the cut are looked at for each root.
    assert sum(count >= 21 for count in visits.values()) < 10


def test_ranges_agree_with_sets():
    rng = random.Random(0)

    def some():
        bounds, members = [], set()
        for _ in range(rng.randrange(4)):
            start = rng.randrange(12)
            include(bounds, start, end := start + rng.randint(1, 4))
            members |= set(range(start, end))
        return bounds, members

    for _ in range(500):
        (one, ones), (other, others) = some(), some()
        left, expected = exclude(one, other), []
        for each in ones - others:
            include(expected, each, each + 1)
        assert left == expected
        start = rng.randrange(14)
        assert overlaps(one, start, start + 2) == bool(ones & {start, start + 1})
