"""GotFS as a library."""

import errno
import os
import random
import shutil
from collections import Counter
from itertools import pairwise

import pytest
from msgspec.structs import replace

from backends.changes import Change, Content, Extent
from backends.errors import Damaged, Refused
from backends.got import GotFS, MemoryBlobs
from backends.got.fs.merge import merge
from backends.got.tree import GotTree
from backends.tree import BytesReader, Info, link_path
from tests.contract import written
from tests.trees import contents, folder_contents, info, new_dir, new_file


@pytest.fixture
def fs():
    return GotFS(MemoryBlobs())


def keys(fs, root):
    return [key for key, _ in fs.kv.items(root)]


def test_the_keys_are_those_of_the_specification(fs):
    root = fs.write(fs.mkdir(fs.empty(), b"d"), b"d/a", b"x" * 47)
    root = fs.write(root, b"d/a.b", b"")
    extent = b"/d/a/\0" + bytes(7) + b"/"
    assert keys(fs, root) == [b"/", b"/d/", b"/d/a.b/", b"/d/a/", extent]
    assert [name for name, _ in fs.list(root, b"d")] == [b"a.b", b"a"]
    assert fs.stat(root, b"d/a/\0" + bytes(7)) is None


def test_the_root_may_be_a_file(fs):
    root = fs.write(fs.empty(), b"", b"0123456789")
    assert keys(fs, root) == [b"/", b"/\0" + (10).to_bytes(8)]
    assert fs.read(root, b"") == b"0123456789"
    assert contents(GotTree(fs, root)) == {b"file": b"0123456789"}


def test_info_keeps_every_field(fs):
    device = Info(0o20640, 0, 2**32 - 2, 7, -5, 2**62 + 1, 3, rdev=os.makedev(259, 70000))
    link = Info(0o120777, 2, target=b"\xff/", xattrs=((b"user.a", b"\0"), (b"user.b", b"")))
    root = fs.put(fs.put(fs.empty(), b"device", device), b"link", link)
    assert dict(fs.list(root, b"")) == {b"device": device, b"link": link}
    root = fs.put(root, b"late", Info(0o10600, mtime_ns=2**70))
    assert fs.stat(root, b"late").mtime_ns == 2**63 - 1


@pytest.mark.parametrize(
    ("operation", "arguments", "code"),
    [
        ("mkdir", [b"d"], errno.EEXIST),
        ("mkdir", [b"none/x"], errno.ENOENT),
        ("mkdir", [b"f/x"], errno.ENOTDIR),
        ("mkdir", [b"d/.."], errno.EINVAL),
        ("mkdir", [b"/x"], errno.EINVAL),
        ("mkdir", [b"a\0"], errno.EINVAL),
        ("rename", [b"d", b"d/e"], errno.EINVAL),
        ("rename", [b"d", b"f"], errno.EEXIST),
        ("remove", [b"none"], errno.ENOENT),
        ("remove", [b""], errno.EINVAL),
        ("read", [b"d"], errno.EISDIR),
    ],
)
def test_a_wrong_operation_is_refused(fs, operation, arguments, code):
    root = fs.write(fs.mkdir(fs.empty(), b"d"), b"f", b"1")
    with pytest.raises(Refused) as caught:
        getattr(fs, operation)(root, *arguments)
    assert caught.value.errno == code


@pytest.mark.parametrize("seed", range(3))
def test_random_operations_agree_with_the_host(fs, tmp_path, seed):
    rng, root, host = random.Random(seed), fs.empty(), os.fsencode(tmp_path) + b"/"
    before, done = {}, Counter()
    for _ in range(120):
        old = root
        folders = [b"", *(path + b"/" for path in sorted(before) if before[path] is None)]
        path = rng.choice(folders) + rng.choice([b"a", b"a.b", b"a0", b"\1", b"\xff", b"b"])
        movable = [each for each in sorted(before) if not path.startswith(each + b"/")]
        source, choice = rng.choice(movable or [None]), rng.random()
        if path in before:
            root = fs.remove(root, path)
            done["remove"] += 1
            (shutil.rmtree if before[path] is None else os.remove)(host + path)
        elif choice < 0.35:
            root = fs.mkdir(root, path)
            os.mkdir(host + path)
            done["mkdir"] += 1
        elif choice < 0.7 and source:
            root = fs.rename(root, source, path)
            os.rename(host + source, host + path)
            done["move a folder" if before[source] is None else "move a file"] += 1
        else:
            data = rng.randbytes(rng.choice([0, 47, 256, 70_000]))
            root = fs.write(root, path, data)
            with open(host + path, "wb") as file:
                file.write(data)
            done["write"] += 1
        after = folder_contents(tmp_path)
        assert contents(GotTree(fs, root)) == after
        assert set(fs.changed_paths(old, root)) == before.keys() ^ after.keys()
        before = after
    assert len(done) == 5, done
    assert min(done.values()) >= 4, done


@pytest.mark.parametrize("seed", range(4))
def test_random_mixes_of_old_bytes_new_bytes_and_holes_read_back(fs, seed):
    rng, root, model = random.Random(seed), fs.write(fs.empty(), b"f", b""), b""
    done = Counter()
    for _ in range(50):
        scale = rng.choice([50, 20_000, 20_000, 900_000])
        size = max(0, len(model) + rng.randint(-scale, scale))
        cuts = sorted({0, size, *(rng.randint(0, size) for _ in range(rng.randrange(7)))})
        cuts = sorted({*cuts, *(min(cut + rng.choice([1, 4096]), size) for cut in cuts)})
        extents, expected = [], bytearray(size)
        for start, end in pairwise(cuts):
            choice = rng.random()
            if choice < 0.6 and end <= len(model):
                extents.append(Extent(start, end))
                expected[start:end] = model[start:end]
                done["kept"] += any(model[start:end])
            elif choice < 0.9:
                data = rng.choice([rng.randbytes, rng.randbytes, bytes])(end - start)
                extents.append(written(start, data))
                expected[start:end] = data
                done["written"] += any(data)
        content = Content(size, extents, fs.open(root, b"f"))
        root = fs.apply(root, [Change(b"f", info(0o100644, size), b"f", content, True)])
        model, reader = bytes(expected), fs.open(root, b"f")
        assert fs.read(root, b"f") == model
        offset, length = rng.randint(0, size), rng.randint(0, scale)
        assert reader.read(offset, length) == model[offset : offset + length]
        for start, end in reader.data_ranges():
            expected[start:end] = bytes(end - start)
        assert expected == bytes(size)
        done["sparse"] += sum(end - start for start, end in reader.data_ranges()) < size
    assert min(done["kept"], done["written"]) >= 15, done
    assert done["sparse"] >= 5, done


def test_many_tiny_appends_leave_few_extents(fs):
    root = fs.write(fs.empty(), b"log", b"")
    for size in range(0, 20_000, 100):
        extents = [Extent(0, size)] * bool(size) + [written(size, b"%099d\n" % size)]
        content = Content(size + 100, extents, fs.open(root, b"log"))
        root = fs.apply(root, [Change(b"log", info(0o100644, size + 100), b"log", content, True)])
    assert fs.read(root, b"log") == b"".join(b"%099d\n" % n for n in range(0, 20_000, 100))
    assert len(keys(fs, root)) == 2 + 5


def test_a_tree_of_few_distinct_names_still_has_small_nodes_and_moves_whole(fs):
    def tree(top):
        paths = [b"/".join([top, *map(str.encode, str(n)[1:])]) for n in range(10_000, 20_000)]
        folders = {path[:cut] for path in paths for cut in range(len(top), len(path), 2)}
        files = [Change(path, info(0o100644, mtime_ns=n)) for n, path in enumerate(paths)]
        return fs.apply(empty, [*map(new_dir, folders), *files])

    empty, blobs = fs.empty(), fs.kv.nodes.blobs.blobs
    root = tree(b"c")
    assert sum(map(len, blobs.values())) / len(blobs) < 10_000
    stored = len(blobs)
    moved = fs.rename(root, b"c", b"another")
    assert len(blobs) - stored <= 12
    assert moved == tree(b"another")


def linked(fs):
    shared = info(0o100644, 1, link=9, nlink=2)
    file = Change(link_path(9), shared, content=Content.of(BytesReader(b"1")))
    return fs.apply(fs.empty(), [file, Change(b"a", shared), new_dir(b"d"), Change(b"d/b", shared)])


def test_a_change_to_a_hard_linked_file_shows_under_all_its_names(fs):
    root, place = linked(fs), link_path(9)
    chmod = Change(place, replace(fs.stat(root, b"a"), mode=0o100600), place, in_place=True)
    assert sorted(fs.changed_paths(root, fs.apply(root, [chmod]))) == [b"a", b"d/b"]


def test_a_copy_made_from_a_hard_links_name_has_the_shared_content(fs):
    root = fs.apply(linked(fs), [Change(b"copy", info(0o100644, 1), b"a")])
    assert fs.read(root, b"copy") == b"1"


def test_a_hard_link_that_has_lost_its_file_hides_no_other_entry(fs):
    entries = fs.list(fs.apply(linked(fs), [Change(link_path(9), None)]), b"")
    assert next(entries)[0] == b"d"
    with pytest.raises(Damaged):
        next(entries)


def test_removing_names_counts_a_hard_linked_file_down(fs):
    root = fs.remove(linked(fs), b"d")
    assert (fs.stat(root, b"a").nlink, fs.read(root, b"a")) == (1, b"1")
    assert keys(fs, fs.remove(root, b"a")) == [b"/"]


def touch(path, **fields):
    return Change(path, replace(info(0o40755), **fields), path, in_place=True)


MOVE_D = [Change(b"d", None), Change(b"e", info(0o40755), b"d")]


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        (
            [touch(b"d", mtime_ns=1), new_file(b"d/x", b"x")],
            [touch(b"d", mtime_ns=2), Change(b"d/f", None)],
            {b"d": None, b"d/x": b"x"},
        ),
        (
            [new_dir(b"n"), new_file(b"n/x", b"x"), Change(b"d", None)],
            [Change(b"n", info(0o40755, mtime_ns=1)), new_file(b"n/y", b"y"), Change(b"d/f", None)],
            {b"n": None, b"n/x": b"x", b"n/y": b"y"},
        ),
        (MOVE_D, [new_file(b"x", b"x")], {b"e": None, b"e/f": b"f", b"x": b"x"}),
        ([new_file(b"d/f", b"1")], [new_file(b"d/f", b"2")], None),
        ([new_file(b"d/f", b"1")], [Change(b"d/f", None)], None),
        ([new_file(b"n", b"1")], [new_dir(b"n")], None),
        ([new_file(b"d/x", b"1")], [Change(b"d", None)], None),
        ([new_file(b"d/x", b"1")], [new_file(b"d", b"2")], None),
        ([new_file(b"d/x", b"1")], MOVE_D, None),
        ([touch(b"d", mode=0o40700)], [touch(b"d", mode=0o40750)], None),
    ],
)
def test_a_merge_takes_different_paths_and_refuses_the_same(fs, ours, theirs, expected):
    base = fs.apply(fs.empty(), [new_dir(b"d"), new_file(b"d/f", b"f")])
    sides = fs.apply(base, ours), fs.apply(base, theirs)
    for left, right in (sides, sides[::-1]):
        root = merge(fs.kv, base, left, right)
        assert (root and contents(GotTree(fs, root))) == expected
