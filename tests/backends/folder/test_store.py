"""The dir store against the host's own view of its folder."""

import errno
import os
import random
import resource
import shutil
import stat
import tempfile
from collections import Counter
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
from msgspec.structs import replace

from backends import formats
from backends.changes import Change, Content, Extent
from backends.dir import DirStore
from backends.errors import Refused
from backends.folder import linux
from backends.store import Options
from backends.tree import BytesReader
from tests.backends.folder.disk import intercepted
from tests.backends.folder.model import changed, kind_of, random_commit
from tests.contract import edited, moved, written
from tests.mounting import fusefs, run
from tests.trees import (
    TIME,
    commit,
    contents,
    folder_contents,
    info,
    new_dir,
    new_file,
    new_symlink,
    put,
)

NOBODY = 65534
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as two users")


def opened(top):
    return formats.open_store(str(top), Options(writable=True), "dir")


@pytest.fixture
def top(tmp_path):
    (tmp_path / "store").mkdir()
    return tmp_path / "store"


@pytest.fixture
def store(top):
    with opened(top) as store:
        yield store


@pytest.fixture
def users_top():
    """A folder that the user of `as_user` owns and can reach."""
    top = Path(tempfile.mkdtemp())
    if os.geteuid() == 0:
        os.chown(top, NOBODY, NOBODY)
    yield top
    run("chmod", "-R", "u+rwx", top)
    shutil.rmtree(top)


@contextmanager
def as_user():
    if os.geteuid():
        yield
        return
    os.setegid(NOBODY)
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


def retouched(store, path, **fields):
    return Change(path, replace(store.head.stat(path), **fields), path, in_place=True)


def test_random_commits_leave_exactly_their_files(store, top):
    rng, done = random.Random(0), Counter()
    make, edit = (lambda _: rng.randbytes(30)), (lambda data: data[:20] + rng.randbytes(9))
    for _ in range(120):
        changes, expected = random_commit(rng, store, [b"a", b"b", b"c"], make, edit, 6)
        commit(store, *changes)
        assert folder_contents(top) == expected
        done.update(map(kind_of, changes))
    assert done >= Counter(new=50, moved=20, edited=10, removed=20, touched=5)


@pytest.mark.parametrize("has_openat2", [True, False])
def test_nothing_is_read_or_written_through_a_symlink(store, top, monkeypatch, has_openat2):
    if not has_openat2:
        monkeypatch.setattr(linux, "open_beneath", lambda *_: -errno.ENOSYS)
    outside = top.parent / "outside"
    (outside / "d").mkdir(parents=True)
    (outside / "d/f").write_bytes(b"theirs")
    (top / "dir").symlink_to(outside)
    (top / "file").symlink_to(outside / "d/f")
    before = (outside / "d/f").stat(), outside.stat().st_mtime_ns
    assert store.head.stat(b"dir/d/f") is None
    for path in (b"dir/d/f", b"file", b"../outside/d/f"):
        with pytest.raises((OSError, Refused)):
            store.head.open(path)
    with pytest.raises(OSError):
        store.head.list(b"dir/d")
    for path in (b"dir/d/f", b"../outside/d/f", b"/tmp/f"):
        with pytest.raises(Refused):
            commit(store, new_file(path, b"ours"))
    commit(store, Change(b"dir/d/f", None), retouched(store, b"file", mtime_ns=5, uid=7))
    assert (top / "file").lstat().st_mtime_ns == 5
    commit(store, Change(b"dir", None), new_file(b"file", b"ours"))
    assert ((outside / "d/f").stat(), outside.stat().st_mtime_ns) == before
    assert folder_contents(top) == {b"file": b"ours"}


def test_a_second_name_outside_the_store_is_left_alone(store, top):
    put(store, {b"f": b"1"})
    os.link(top / "f", top.parent / "backup")
    commit(store, retouched(store, b"f", mode=0o100600))
    assert (top / "f").stat().st_mode == 0o100600
    assert (top.parent / "backup").stat().st_mode == 0o100644


def test_a_second_name_keeps_its_extended_attributes(store, top):
    if not store.traits.keeps_xattrs:
        pytest.skip("the filesystem has no extended attributes")
    put(store, {b"f": b"1"})
    os.link(top / "f", top.parent / "backup")
    commit(store, retouched(store, b"f", xattrs=((b"user.a", b"1"),)))
    assert "user.a" in os.listxattr(top / "f")
    assert "user.a" not in os.listxattr(top.parent / "backup")


def test_a_replaced_file_is_never_missing_or_partial(store, top):
    put(store, {b"f": b"old"})
    seen = set()

    def watch(_, call, __):
        seen.add((top / "f").read_bytes())
        return call()

    with intercepted(watch):
        commit(store, changed(store, b"f", b"f", b"old and new"))
    assert seen == {b"old", b"old and new"}


def test_pause_comes_once_before_anything_shows(store):
    put(store, {b"a": b"1"})
    seen = []
    store.commit(
        [Change(b"a", None), new_file(b"b", b"2")], lambda: seen.append(contents(store.head))
    )
    assert seen == [{b"a": b"1"}]


@needs_root
def test_every_kind_of_entry_keeps_its_metadata(store):
    labels = ((b"user.a", b"1"),) if store.traits.keeps_xattrs else ()
    wanted = {
        b"block": info(stat.S_IFBLK | 0o640, rdev=os.makedev(240, 1)),
        b"d": info(0o42550, uid=3, gid=4, xattrs=labels),
        b"d/f": info(0o106555, uid=5, gid=6, xattrs=labels),
        b"fifo": info(stat.S_IFIFO | 0o604, mtime_ns=-5),
        b"link": info(0o120777, 1, target=b"d", uid=9),
        b"socket": info(stat.S_IFSOCK | 0o755),
    }
    commit(store, *(Change(path, each) for path, each in wanted.items()))
    commit(store, new_file(b"d/later", b""), retouched(store, b"d/f", xattrs=()))
    wanted[b"d/f"] = replace(wanted[b"d/f"], xattrs=())
    for path, each in wanted.items():
        found = replace(store.head.stat(path), stamp=None, allocated=None)
        assert replace(found, ctime_ns=TIME, atime_ns=TIME) == each


def test_holes_stay_holes_through_an_edit(store, top):
    extents = [Extent(at, at + 4096, BytesReader(b"x" * 4096)) for at in (0, 1 << 30)]
    commit(store, Change(b"f", info(0o100644, 2 << 30), content=Content(2 << 30, extents)))
    commit(store, edited(store, b"f", b"f", 2 << 30, [written(0, b"y"), Extent(1, 2 << 30)]))
    assert (top / "f").stat().st_blocks < 1000
    reader = store.head.open(b"f")
    assert sum(end - start for start, end in reader.data_ranges()) < 1 << 20
    assert (reader.read(0, 2), reader.read((1 << 30) - 1, 2)) == (b"yx", b"\0x")


def test_a_path_may_be_longer_than_the_kernel_takes(store, top):
    path = b"/".join([b"d" * 200] * 30)
    put(store, {path: b"deep"})
    assert contents(store.head)[path] == b"deep"
    commit(store, Change(b"d" * 200, None))
    assert os.listdir(top) == []


@pytest.mark.parametrize("count", [1200, pytest.param(20_000, marks=pytest.mark.soak)])
def test_a_large_commit_needs_few_descriptors_and_syncs(store, top, count):
    names, calls = [b"%d" % number for number in range(count)], Counter()

    def counted(name, call, _):
        calls[name] += 1
        return call()

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    try:
        put(store, {name: name for name in names})
        changes = [changed(store, name, name, name + b"!") for name in names]
        with intercepted(counted):
            commit(store, *changes)
        assert [change.content.old.read(0, 9) for change in changes] == names
        assert contents(store.head) == {name: name + b"!" for name in names}
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert not store.host.is_native or calls["fsync"] + calls["syncfs"] <= 6
    del changes
    store.refresh()
    assert len(os.listdir(top)) == count


def test_the_journal_is_hidden_and_its_name_refused(store, top):
    (top / ".fusefs-journal").mkdir()
    assert contents(store.head) == {}
    assert store.head.stat(b".fusefs-journal") is None
    with pytest.raises(Refused, match="reserved"):
        store.admit(b".fusefs-journal", info(0o100644))
    store.admit(b".fusefs-journal2", info(0o100644))


def test_a_commit_copes_with_what_others_removed(store, top):
    put(store, {b"d/f": b"1", b"gone": b"2", b"kept": b"3"})
    changes = [new_file(b"d/g", b"4"), Change(b"gone", None), moved(store, b"gone", b"kept")]
    shutil.rmtree(top / "d")
    (top / "gone").unlink()
    commit(store, *changes)
    assert folder_contents(top) == {b"d": None, b"d/g": b"4", b"kept": b"3"}


def test_a_file_that_others_cut_short_is_an_error_not_zeros(store, top):
    put(store, {b"f": b"123"})
    reader, stamp = store.head.open(b"f"), store.head.stat(b"f").stamp
    os.truncate(top / "f", 1)
    assert store.head.stat(b"f").stamp != stamp
    with pytest.raises(Refused, match="another program"):
        reader.read(0, 3)


def test_a_user_can_change_what_is_in_closed_directories(users_top):
    with as_user(), opened(users_top) as store:
        commit(
            store,
            Change(b"", info(0o40555), b"", in_place=True),
            Change(b"closed", info(0o40000)),
            new_file(b"closed/f", b"1"),
            Change(b"d", info(0o40555)),
            Change(b"d/e", info(0o40500)),
            new_file(b"d/e/f", b"2"),
            Change(b"old", info(0o40555)),
            new_symlink(b"old/link", b"x"),
        )
        commit(
            store,
            new_file(b"closed/f", b"3"),
            Change(b"d/e", None),
            moved(store, b"d/e", b"e"),
            new_file(b"e/g", b"4"),
            Change(b"old", None),
        )
        modes = {name: each.mode for name, each in store.head.list(b"")}
        assert modes == {b"closed": 0o40000, b"d": 0o40555, b"e": 0o40500}
        assert store.head.stat(b"").mode == 0o40555
        commit(store, retouched(store, b"closed", mode=0o40700))
    files = {b"closed/f": b"3", b"e/f": b"2", b"e/g": b"4"}
    assert folder_contents(users_top) == dict.fromkeys(modes) | files


@needs_root
def test_a_user_keeps_files_of_other_owners_without_their_privileges(users_top):
    with as_user(), opened(users_top) as store:
        assert not store.traits.keeps_metadata
        commit(store, Change(b"f", info(0o106755, uid=5, gid=5)))
        with pytest.raises(Refused, match="only root"):
            store.admit(b"device", info(stat.S_IFCHR))
    found = (users_top / "f").stat()
    assert (found.st_uid, found.st_mode, found.st_mtime_ns) == (NOBODY, 0o100755, TIME)


@needs_root
@pytest.mark.parametrize("last", [new_file(b"d/roots/f", b"ours"), Change(b"d", None)])
def test_a_denied_step_undoes_the_whole_commit(users_top, last):
    with as_user(), opened(users_top) as store:
        put(store, {b"a": b"1", b"d/f": b"2", b"z": b"3"})
    (users_top / "d/roots").mkdir()
    (users_top / "d/roots/f").write_bytes(b"theirs")
    before = folder_contents(users_top)
    with as_user(), opened(users_top) as store, pytest.raises(PermissionError) as denied:
        commit(store, Change(b"a", None), new_dir(b"b"), last, new_file(b"z", b"4"))
    assert "roots" in denied.value.filename
    assert folder_contents(users_top) == before


@needs_root
def test_a_folder_of_another_user_opens_read_only(users_top):
    os.chown(users_top, 0, 0)
    users_top.chmod(0o755)
    with as_user(), DirStore(str(users_top), writable=True) as store:
        assert not store.writable
        assert "cannot write" in store.notes()[0]


@pytest.fixture
def small_disk(top):
    (top / "disk").mkdir()
    if run("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", top / "disk", check=False).returncode:
        pytest.skip("cannot mount a tmpfs")
    yield top / "disk"
    run("umount", "-l", top / "disk")


def test_a_full_disk_keeps_the_old_files_and_frees_the_staged_ones(small_disk):
    with opened(small_disk) as store:
        put(store, {b"a": b"1"})
        with pytest.raises(OSError) as full:
            put(store, {b"a": b"2", b"big": bytes(2 << 20)})
        assert full.value.errno == errno.ENOSPC
        assert folder_contents(small_disk) == {b"a": b"1"}
        put(store, {b"big": bytes(900_000)})


def test_files_can_be_deleted_from_a_disk_that_is_quite_full(small_disk):
    with opened(small_disk) as store:
        put(store, {b"d/a": b"1", b"kept": b"2"})
        with pytest.raises(OSError, match="No space"):
            (small_disk / "theirs").write_bytes(bytes(2 << 20))
        commit(store, retouched(store, b""), Change(b"d", None), Change(b"theirs", None))
    assert folder_contents(small_disk) == {b"kept": b"2"}


def test_a_size_is_admitted_if_the_host_takes_it(store, top):
    for size in (2**32, 2**44 - 4096, 2**44, 2**62):
        outcomes = []
        (top / "f").touch()
        for attempt in (
            partial(os.truncate, top / "f", size),
            partial(store.admit, b"f", info(0o100644, size)),
        ):
            try:
                outcomes.append(attempt())
            except (OSError, Refused) as error:
                outcomes.append(error.errno)
        (top / "f").unlink()
        assert outcomes[0] == outcomes[1]


def test_another_filesystem_inside_the_store_is_only_read(small_disk, top):
    (small_disk / "f").write_bytes(b"1")
    with opened(top) as store:
        assert contents(store.head) == {b"disk": None, b"disk/f": b"1"}
        with pytest.raises(Refused, match="another filesystem"):
            store.admit(b"disk/g", info(0o100644))
        with pytest.raises(Refused, match="another filesystem"):
            commit(store, Change(b"disk", None))
    assert (small_disk / "f").exists()


def test_copy_keeps_types_modes_owners_and_times(top, tmp_path):
    (top / "d").mkdir()
    (top / "d/f").write_bytes(b"1")
    (top / "link").symlink_to("d/f")
    os.mkfifo(top / "fifo")
    (top / "d").chmod(0o555)
    fusefs("copy", top, tmp_path / "copy")

    def listing(folder):
        lines = run("find", folder, "-printf", r"%P %y %m %U %G %T@ %l\n").stdout
        return sorted(lines.splitlines())

    assert listing(tmp_path / "copy") == listing(top)
