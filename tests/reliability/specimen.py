"""The small stores in `stored/`, which every later version must open, and what they hold.

To add this version's: python -m tests.reliability.specimen [FOLDER [KIND...]]. Never replace an
older one, and never change what the two functions write.
"""

import hashlib
import os
import shutil
import sys
import tarfile
import tempfile
from importlib.metadata import version
from pathlib import Path
from unittest import mock

from backends.changes import Change
from tests.reliability.disk import cuts
from tests.reliability.forking import MountPoint, fusefs
from tests.reliability.kinds import KINDS, npy_header, open_store
from tests.reliability.recording import Recording
from tests.trees import TIME, commit, contents, put

STORED = Path(__file__).with_name("stored")
XATTR = ("user.colour", b"\0blue")
WITH_XATTRS = ["got", "got-encrypted"]
MESSAGE = "before the later changes"
AUTHOR = "Ann Example"
KEPT = {b"kept-1": b"before the deleted file", b"kept-3": b"after the deleted file"}
MANY = [f"many-{number}" for number in range(40)]


def write_first(top):
    for folder in ("folder/deep", "empty", "table"):
        (top / folder).mkdir(parents=True)
    files = {
        "folder/deep/text.txt": b"some text\n" * 300,
        "noise": hashlib.shake_128(b"noise").digest(3000),
        "nothing": b"",
        "gone": b"only in the snapshot",
        os.fsdecode(b"caf\xc3\xa9 \xff%2E"): b"an odd name",
        "array.npy": npy_header(1_300_000) + b"0123456789" * 130_000,
        "array.attrs.json": b'{"unit":  "m"}',
        "table/a.npy": npy_header(3) + b"abc",
        "table/b.npy": npy_header(3) + b"def",
        "table/attrs.json": b"{}",
    }
    for name, data in files.items():
        (top / name).write_bytes(data)
    (top / "link").symlink_to("folder/deep/text.txt")
    (top / "folder/absolute").symlink_to("/no/where")
    (top / "folder/twin").hardlink_to(top / "noise")
    (top / "noise").chmod(0o750)
    os.utime(top / "noise", ns=(TIME, TIME))


def write_later(top):
    (top / "gone").unlink()
    (top / "folder/deep").rename(top / "moved")
    for name, offset in (("array.npy", 700_000), ("sparse", 20_000)):
        fd = os.open(top / name, os.O_WRONLY | os.O_CREAT, 0o644)
        os.pwrite(fd, b"changed", offset)
        os.close(fd)


def _add_version_3(store):
    """On a branch of its own: a remnant, a message, deletions, and a catalog with trees."""
    fusefs("branch", store, "third", "first")
    fusefs("branch", store, "deleted", "first")
    with open_store(store, writable=True, branch="third") as opened:
        put(opened, KEPT | {b"kept-2": b"shares a blob with its neighbours"})
        with opened.with_message(MESSAGE):
            commit(opened, Change(b"kept-2", None))
        opened.add_snapshot("deleted")
        opened.delete_snapshot("deleted")
        opened.delete_branch("deleted")
        for name in MANY:
            opened.add_snapshot(name)
        opened.delete_snapshot(MANY[0])
        opened.gc(0, lambda _: None)


def _make(name, scratch, point):
    kind, folder = KINDS[name], scratch / "made" / "clean"
    store, flags = kind.create(folder), ["--xattr"] * (name in WITH_XATTRS)
    write_first(point.mount(store, *flags))
    if flags:
        os.setxattr(point.path / "noise", *XATTR)
    point.unmount()
    if kind.has_history:
        with open_store(store, writable=True) as opened:
            opened.add_snapshot("first", MESSAGE)
    if kind.format == "got":
        fusefs("branch", store, "side", "first")
        _add_version_3(store)
    copy = shutil.copytree(folder, scratch / "copy", symlinks=True)
    write_later(point.mount(store, *flags))
    point.unmount()
    _crash(kind, copy, scratch, point).build(scratch / "made" / "crashed")


def _crash(kind, copy, scratch, point):
    """The store as a kill leaves it just before one more commit takes effect."""
    top = point.mount(copy / kind.name)
    for _ in range(8):  # so that a Got store has the later changes in its journal alone
        (top / "nothing").touch()
        fusefs("commit", top)
    write_later(top)
    fusefs("commit", top)
    with open_store(copy / kind.name) as store:
        before = contents(store.head)
    recording = Recording(point.daemon.process.pid, copy)
    (top / "nothing").write_bytes(b"never committed")
    (top / "moved").rename(top / "never")
    with open(top / "array.npy", "r+b") as file:
        file.seek(1000)
        file.write(b"never")
    point.unmount()
    recording.finish()
    last = None
    for number, cut in enumerate(cuts(recording.start, recording.steps)):
        image = cut.image([True] * len(cut.unsynced))
        image.build(scratch / f"{number}")
        with open_store(scratch / f"{number}" / kind.name) as store:
            if contents(store.head) != before:
                break
        last = image
    return last


def _unowned(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


@mock.patch.dict(os.environ, FUSEFS_AUTHOR=AUTHOR)
def main(label=None, *names):
    folder = STORED / (label or version("fusefs-stores"))
    folder.mkdir(parents=True)
    for name in names or KINDS:
        with tempfile.TemporaryDirectory() as scratch:
            point = MountPoint(Path(scratch, "mnt"))
            try:
                _make(name, Path(scratch), point)
            finally:
                point.clean_up()
            with tarfile.open(folder / f"{name}.tar.xz", "x:xz") as archive:
                archive.add(Path(scratch, "made"), ".", filter=_unowned)


if __name__ == "__main__":
    main(*sys.argv[1:])
