"""Tars through real mounts, against what GNU tar extracts."""

import errno
import gzip
import io
import os
import random
import stat
import subprocess
import tarfile

import fsspec
import pytest

import fusefs as package
from backends import formats
from backends.errors import Damaged
from backends.store import Options
from backends.waiting import WouldWait, this_thread
from tests.mounting import fusefs, refusal, run

NOISE = random.Random(1).randbytes(1_300_000)
COMPRESSORS = ["cat", "gzip", "bzip2", "xz", "zstd"]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache/fusefs/tar"


def packed(*members):
    """Each is a name with its content, or with a type and a target."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.GNU_FORMAT) as tar:
        for name, *rest in members:
            header, data = tarfile.TarInfo(name), b"" if rest[1:] else rest[0]
            header.size, header.mode = len(data), 0o755
            if rest[1:]:
                header.type, header.linkname = rest
            tar.addfile(header, io.BytesIO(data))
    return buffer.getvalue()


def compressed(program, data):
    return subprocess.run([program], input=data, capture_output=True, check=True).stdout


def described(top):
    found = {}
    for path in top.rglob("*"):
        status = path.lstat()
        row = [status.st_mode]
        if not stat.S_ISDIR(status.st_mode):
            row += [status.st_nlink, status.st_mtime_ns, status.st_size]
            row.append(
                path.readlink() if path.is_symlink() else path.is_file() and path.read_bytes()
            )
        found[path.relative_to(top)] = row
    return found


def extracted(archive):
    (out := archive.with_name("out")).mkdir()
    run("tar", "-xipf", archive, "-C", out, check=False, umask=0o022)
    return described(out)


@pytest.mark.parametrize(
    "flags",
    [
        "--format=gnu -S -g snapshot",
        "--format=pax -S -z",
        "--format=pax --sparse-version=0.0 -j",
        "--format=pax --sparse-version=0.1 -J",
        "--format=oldgnu -S --zstd -V label",
    ],
)
def test_a_mount_shows_what_gnu_tar_extracts(flags, tmp_path, mount):
    (deep := tmp_path / "source" / ("d" * 120)).mkdir(parents=True)
    (deep.parent / "noise").write_bytes(NOISE)
    (deep / os.fsdecode(b"caf\xe9")).write_bytes(b"latin")
    (deep / "same").hardlink_to(deep.parent / "noise")
    (deep / "link").symlink_to("x" * 150)
    os.mkfifo(deep / "fifo")
    with open(deep / "sparse", "wb") as file:
        for number in range(1, 8):
            os.pwrite(file.fileno(), b"part %d" % number, number * 100_000)
        file.truncate(1 << 20)
    run("tar", *flags.split(), "-cf", "archive", "-C", "source", ".", cwd=tmp_path)
    mounted, expected = mount(tmp_path / "archive"), extracted(tmp_path / "archive")
    assert len(expected) == 7
    assert described(mounted.path) == expected
    assert (mounted / "noise").samefile(mounted / deep.name / "same")
    with pytest.raises(OSError, match="Read-only"):
        (mounted / "new").touch()


def test_members_that_meet_end_as_in_gnu_tar(tmp_path, mount):
    hard, soft, folder = tarfile.LNKTYPE, tarfile.SYMTYPE, tarfile.DIRTYPE
    first = packed(
        *[("a", b"old"), ("b", hard, "a"), ("a", b"new"), ("a", hard, "a"), ("c", hard, "/b")],
        *[("/top/x", b"1"), ("../up", b"2"), ("top/../in", b"3"), ("top", b"4"), ("a/x", b"5")],
        *[("to", soft, "top"), ("to/y", b"6"), ("lost", hard, "none"), ("slash/", b"")],
        *[("empty", folder, ""), ("empty", b"7"), ("file", b"8"), ("file", folder, "")],
    )
    archive = tmp_path / "a.tar.gz"
    archive.write_bytes(gzip.compress(first) + gzip.compress(packed(("top/x", b"second"))))
    mounted = mount(archive)
    assert described(mounted.path) == extracted(archive)
    assert (mounted / "top/x").read_bytes() == b"second"
    assert "../up" in fusefs("check", archive, check=False).stdout


@pytest.mark.parametrize("program", COMPRESSORS)
def test_a_cut_or_damaged_archive_is_refused(program, tmp_path, cache, capfd):
    plain = packed(("a", NOISE[:5120]), ("b", b""), ("c", b"c"))
    whole = compressed(program, plain)
    bad = [plain[:5632], plain[:3000], plain[:5700], plain[:5632] + b"?" + plain[5633:]]
    bad.append(plain[:5632] + bytes(512) + plain[6144:])
    bad = [compressed(program, each) for each in bad]
    if program != "cat":
        flipped = whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]
        bad += [whole[:-2], flipped, whole + whole[:20], whole + b"?" + whole[1:]]
    for data in bad:
        (tmp_path / "a.tar").write_bytes(data)
        with pytest.raises(Damaged):
            formats.open_store(str(tmp_path / "a.tar"), Options())
    assert not list(cache.iterdir())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("program", ["cat", "gzip"])
def test_a_changed_archive_fails_reads_and_gets_a_new_index(program, tmp_path, mount, cache):
    archive = tmp_path / "a.tar"
    archive.write_bytes(compressed(program, packed(("a", NOISE))))
    mounted, before = mount(archive), archive.stat()
    [old] = (each for each in cache.iterdir() if not each.suffix)
    assert (old.stat().st_mode | cache.stat().st_mode) & 0o077 == 0
    archive.write_bytes(compressed(program, packed(("a", NOISE[::-1]))))
    os.utime(archive, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(OSError) as caught:
        (mounted / "a").read_bytes()
    assert caught.value.errno == errno.EIO
    with formats.open_store(str(archive), Options()) as store:
        assert store.head.open(b"a").read(0, 1 << 30) == NOISE[::-1]
    assert not old.exists()


def test_an_index_is_used_again_unless_it_is_damaged(tmp_path, cache):
    (archive := tmp_path / "a.tgz").write_bytes(gzip.compress(packed(("a", NOISE))))

    def index_after_reading():
        with formats.open_store(str(archive), Options()) as store:
            reader = store.head.open(b"a")
            this_thread.may_wait = False
            try:
                with pytest.raises(WouldWait):
                    reader.read(0, 1)
            finally:
                this_thread.may_wait = True
            for offset in (1_200_000, 520_000, 5):
                assert reader.read(offset, 9000) == NOISE[offset : offset + 9000]
        return next(each for each in cache.iterdir() if not each.suffix)

    index = index_after_reading()
    number = index.stat().st_ino
    assert index_after_reading().stat().st_ino == number
    index.write_bytes(bytes(20) + index.read_bytes()[20:])
    assert index_after_reading().stat().st_ino != number


def test_commands_and_python_read_a_tar_and_writers_are_refused(tmp_path):
    data = compressed("xz", packed(("d/a", b"text")))
    (archive := tmp_path / "a.tar.xz").write_bytes(data)
    assert fusefs("ls", archive, "d").stdout.split() == ["a"]
    assert fusefs("cat", archive, "d/a").stdout == "text"
    with package.open(archive) as store:
        assert store.get("d/a") == b"text"
    assert fsspec.filesystem("fusefs", store=str(archive)).cat("d/a") == b"text"
    with pytest.raises(Exception, match="can only be read"):
        package.open(archive, "w")
    assert "can only be read" in refusal("gc", archive)
    assert "read-only" in refusal("init", tmp_path / "new.tar")
    assert archive.read_bytes() == data
    assert not (tmp_path / "new.tar").exists()


def test_a_7z_shows_what_7z_extracts_unless_it_is_damaged(tmp_path, mount):
    (folder := tmp_path / "source/größe").mkdir(parents=True)
    (folder / "noise").write_bytes(NOISE[:600_000])
    (folder / "text").write_text("text")
    (folder / "empty").touch(0o600)
    env = os.environ | {"LC_ALL": "C.UTF-8"}
    run("7z", "a", "-mx=0", "../a.7z", ".", cwd=folder.parent, env=env)
    run("7z", "x", "-oout", "a.7z", cwd=tmp_path, env=env)
    mounted = mount(tmp_path / "a.7z", env=os.environ | {"LC_ALL": "C"})
    assert described(mounted.path) == described(tmp_path / "out") != {}
    whole = (tmp_path / "a.7z").read_bytes()
    for data in (whole[:-9], whole[:40], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]):
        (tmp_path / "b.7z").write_bytes(data)
        assert "as a 7z" in refusal("ls", tmp_path / "b.7z")
    run("7z", "a", "-psecret", "c.7z", "source", cwd=tmp_path, env=env)
    assert "encrypted" in refusal("ls", tmp_path / "c.7z")


@pytest.mark.parametrize("program", ["cat", "gzip", "zstd"])
def test_a_forked_child_reads_beside_its_parent(program, tmp_path):
    (tmp_path / "a.tar").write_bytes(compressed(program, packed(("a", NOISE))))
    with formats.open_store(str(tmp_path / "a.tar"), Options()) as store:
        reader = store.head.open(b"a")
        assert reader.read(0, 9) == NOISE[:9]
        is_right, child = False, os.fork()
        try:
            is_right = reader.read(0, len(NOISE)) == NOISE
        finally:
            if not child:
                os._exit(not is_right)
        assert (is_right, os.waitpid(child, 0)[1]) == (True, 0)


def test_copy_from_a_mount_takes_only_what_the_mount_shows(tmp_path, mount):
    (tmp_path / "a.tar").write_bytes(packed(("d/a", b"in"), ("b", b"out")))
    fusefs("copy", mount(tmp_path / "a.tar", "--subdir", "d"), tmp_path / "copy")
    assert os.listdir(tmp_path / "copy") == ["a"]
