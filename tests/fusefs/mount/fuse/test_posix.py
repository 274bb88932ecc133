"""What the walk against the host does not reach: metadata, listings, links and `.snapshots`."""

import errno
import mmap
import os
import stat

import pytest

from tests.mounting import FORMATS, SUFFIXES, WITH_HISTORY, fusefs, run, wait_until
from tests.trees import folder_contents, stored_size, stored_state


@pytest.fixture
def got(mount, tmp_path):
    return mount(tmp_path / "s.got", "--create", "--xattr")


@pytest.fixture(params=FORMATS)
def any_format(request, mount, tmp_path):
    return mount(tmp_path / f"s{SUFFIXES[request.param]}", "--create")


def fails(code, call, *args):
    with pytest.raises(OSError) as caught:
        call(*args)
    return caught.value.errno == code


def forget_inodes(mounted):
    """Have the kernel drop what it remembers of this one mount."""
    run("mount", "-i", "-o", "remount", mounted, check=False)


def test_got_keeps_every_kind_of_entry_and_all_metadata(got):
    (got / "file").write_bytes(b"x")
    os.mkfifo(got / "fifo")
    os.mknod(got / "socket", stat.S_IFSOCK | 0o600)
    os.symlink(b"\xff/target", got / "link")
    os.mkdir(got / "dir")
    if os.getuid() == 0:
        os.mknod(got / "device", stat.S_IFCHR | 0o640, os.makedev(12, 345))
        os.chown(got / "file", 123, 456)
    os.chmod(got / "file", 0o6751)
    os.utime(got / "file", ns=(1_234_567_891, -1_500_000_001))
    os.utime(got / "link", ns=(5, 2**62), follow_symlinks=False)
    os.utime(got / "dir", (0, 2**40))  # beyond what nanoseconds in 64 bits can hold

    def described():
        fields = ("mode", "uid", "gid", "rdev", "size", "atime_ns", "mtime_ns", "ctime_ns")
        results = {name: os.lstat(got / name) for name in [".", *os.listdir(got)]}
        return {name: [getattr(each, f"st_{f}") for f in fields] for name, each in results.items()}

    before = described()
    got.remount()
    assert described() == before
    assert os.stat(got / "file").st_mtime_ns == -1_500_000_001
    assert os.readlink(os.fsencode(got / "link")) == b"\xff/target"


def test_hard_links_and_xattrs_survive_a_remount_and_a_snapshot_on_got(got):
    os.mkdir(got / "d")
    (got / "a").write_bytes(b"one")
    os.link(got / "a", got / "d/b")
    os.setxattr(got / "a", "user.k", b"\0v")
    os.setxattr(got / "a", "user.gone", b"")
    os.removexattr(got / "a", "user.gone")
    os.mkdir(got / ".snapshots/s")
    got.remount()
    os.rename(got / "d", got / "e")
    (got / "a").write_bytes(b"two")
    got.remount()
    assert os.path.samefile(got / "a", got / "e/b")
    assert (got / "e/b").read_bytes() == b"two"
    assert os.listxattr(got / "e/b") == ["user.k"]
    assert os.getxattr(got / "e/b", "user.k") == b"\0v"
    assert fails(errno.ENODATA, os.getxattr, got / "a", "user.gone")
    assert os.path.samefile(got / ".snapshots/s/a", got / ".snapshots/s/d/b")
    assert (got / ".snapshots/s/d/b").read_bytes() == b"one"
    os.unlink(got / "a")
    got.remount()
    assert os.stat(got / "e/b").st_nlink == 1


def test_metadata_that_the_format_cannot_keep_lasts_until_unmount(any_format):
    path = any_format / "f"
    path.write_bytes(b"x")
    os.link(path, any_format / "g")
    os.chmod(path, 0o741)
    os.utime(path, ns=(1, 1_000_000_000_123_456_789))
    number = path.stat().st_ino
    run("sync", any_format)
    forget_inodes(any_format)
    found = (any_format / "g").stat()
    assert (stat.S_IMODE(found.st_mode), found.st_mtime_ns) == (0o741, 1_000_000_000_123_456_789)
    assert found.st_nlink == 2
    assert found.st_ino == path.stat().st_ino
    assert found.st_ino == number or any_format.store.suffix == ".got"


def test_a_listing_stays_valid_while_entries_go_and_commits_happen(any_format):
    names = {f"file-{number:04}" for number in range(1200)}
    for name in names:
        (any_format / name).touch()
    any_format.remount()
    seen = []
    for entry in os.scandir(any_format):
        if entry.name in names:
            seen.append(entry.name)
            os.unlink(entry.path)
        if len(seen) % 400 == 1:
            (any_format / f"new-{len(seen)}").touch()
            run("sync", any_format)
    assert sorted(seen) == sorted(names)


def test_an_inode_number_survives_commits_and_differs_for_equal_files(any_format):
    for name in "ab":
        (any_format / name).write_bytes(b"same")
    with open(any_format / "a", "rb") as file:
        number = os.fstat(file.fileno()).st_ino
        os.fsync(file.fileno())
        listed = {entry.name: entry.inode() for entry in os.scandir(any_format)}
    assert listed["a"] == number != listed["b"]


def test_a_mount_that_changes_nothing_leaves_the_store_alone(any_format):
    (any_format / "f").write_bytes(b"data")
    any_format.unmount()
    before = stored_state(any_format.store)
    any_format.mount()
    assert folder_contents(any_format) == {b"f": b"data"}
    os.close(os.open(any_format / "f", os.O_RDWR))
    any_format.unmount()
    assert stored_state(any_format.store) == before


def test_a_sparse_terabyte_takes_no_room(got):
    with open(got / "sparse", "wb") as file:
        file.seek(1 << 39)
        file.write(b"middle")
        file.truncate(1 << 40)
    got.remount()
    with open(got / "sparse", "rb") as file:
        assert os.pread(file.fileno(), 10, (1 << 39) - 2) == b"\0\0middle\0\0"
    assert stored_size(got.store) < 1 << 20


def test_statfs_gives_the_room_on_the_stores_disk(got):
    ours, theirs = os.statvfs(got), os.statvfs(got.store)
    assert ours.f_blocks * ours.f_frsize == theirs.f_blocks * theirs.f_frsize
    assert 0 < ours.f_bavail < ours.f_blocks
    assert fails(errno.ENAMETOOLONG, os.mkdir, got / ("x" * (ours.f_namemax + 1)))


@pytest.mark.parametrize("format", WITH_HISTORY)
def test_snapshots_are_taken_read_and_deleted_in_their_folder(format, mount, tmp_path):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    folder = mounted / ".snapshots"
    with open(mounted / "open", "w+b", buffering=0) as file:
        file.write(b"written")
        with mmap.mmap(file.fileno(), 0) as mapped:
            mapped[:1] = b"W"
            assert not (folder / "by-command").exists()
            fusefs("snapshot", mounted, "by-command")
            mapped[1:2] = b"R"
            os.mkdir(folder / "by-mkdir")
        file.write(b" later")
    assert os.listdir(mounted) == ["open"]
    assert folder_contents(folder) == {
        b"by-command": None,
        b"by-command/open": b"Written",
        b"by-mkdir": None,
        b"by-mkdir/open": b"WRitten",
    }
    assert fails(errno.EROFS, os.unlink, folder / "by-mkdir/open")
    assert fails(errno.EROFS, os.open, folder / "by-mkdir/open", os.O_WRONLY)
    assert fails(errno.EROFS, os.open, folder / "file", os.O_CREAT)
    assert fails(errno.EXDEV, os.rename, folder / "by-mkdir/open", mounted / "x")
    assert fails(errno.EINVAL, os.mkdir, folder / "-x")
    os.rmdir(folder / "by-mkdir")
    fusefs("snapshot", "--delete", mounted.store, "by-command")
    assert os.listdir(folder) == []
    assert not (folder / "by-command").exists()


def test_a_real_entry_called_snapshots_is_not_hidden(mount, tmp_path):
    (tmp_path / "source/.snapshots").mkdir(parents=True)
    (tmp_path / "source/.snapshots/f").write_bytes(b"mine")
    fusefs("copy", tmp_path / "source", tmp_path / "s.got")
    assert folder_contents(mount(tmp_path / "s.got")) == folder_contents(tmp_path / "source")


def test_a_read_only_mount_follows_the_writer_but_an_open_file_stays_whole(any_format, mount):
    (any_format / "f").write_bytes(b"old" * 100_000)
    (any_format / "gone").touch()
    reader = mount(any_format.store, "--read-only")
    assert fails(errno.EROFS, os.mkdir, reader / "d")
    with open(reader / "f", "rb", buffering=0) as file:
        assert sorted(os.listdir(reader)) == ["f", "gone"]
        (any_format / "tmp").write_bytes(b"new")
        os.rename(any_format / "tmp", any_format / "f")
        os.unlink(any_format / "gone")
        run("sync", any_format)
        wait_until(lambda: os.listdir(reader) == ["f"])
        wait_until(lambda: (reader / "f").read_bytes() == b"new")
        assert file.read() == b"old" * 100_000
