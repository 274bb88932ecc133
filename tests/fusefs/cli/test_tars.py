"""Tars into and out of `copy`, against GNU tar and bsdtar."""

import io
import os
import pty
import random
import stat
import subprocess
import tarfile
import zipfile
from pathlib import Path

import pytest

from backends import formats
from backends.common.remote import Remote
from backends.errors import StoreError
from backends.store import Options
from backends.tree import Reader
from tests.fusefs.cli.running import attempt, lines, values, write
from tests.mounting import COMMAND, run

EXTRACT = {"tar": ["--xattrs", "--xattrs-include=user.*"], "bsdtar": ["--xattrs"]}
NAMES = ["a", "b c", "größe", "cafe\u0301", "caf\u00e9", "raw\udcff", "long" * 40, "._a"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    before = os.umask(0o022)
    yield
    os.umask(before)


def sh(script):
    run("bash", "-e", "-o", "pipefail", "-c", script)


def grow(seed, names):
    """Makes `src`, with every kind of entry under each of the names."""
    dice = random.Random(seed)
    for kind in ("data", "sparse", "hard", "soft"):
        (folder := Path("src", kind)).mkdir(parents=True)
        for name in names:
            path = folder / name
            if kind == "hard":
                os.link(f"src/{dice.choice(['data', 'sparse'])}/{name}", path)
            elif kind == "soft":
                path.symlink_to(dice.choice(names))
            else:
                with open(path, "wb") as file:
                    for _ in range(dice.randrange(4)):
                        file.seek(dice.randrange(1 << 20) * (kind == "sparse"), os.SEEK_CUR)
                        file.write(dice.randbytes(dice.choice([1, 512, 5000])))
                    file.truncate(file.tell() + dice.choice([0, 1 << 20]) * (kind == "sparse"))
                os.setxattr(path, dice.choice(["user.a", "user.50% b"]), dice.randbytes(9))
                path.chmod(dice.choice([0o600, 0o644, 0o755]))
            os.utime(path, ns=(0, dice.randrange(10**18)), follow_symlinks=False)


def state(top):
    found, first_names = {}, {}
    for path in sorted(Path(top).rglob("*")):
        name, info = str(path.relative_to(top)), path.lstat()
        content = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        names = [n for n in os.listxattr(path, follow_symlinks=False) if n.startswith("user.")]
        xattrs = {each: os.getxattr(path, each) for each in names}
        first = first_names.setdefault(info.st_ino, name)
        found[name] = info.st_mode, info.st_mtime_ns, first, xattrs, hash(content)
    return found


def stored(location):
    """As `state`, for a Got store, since a folder that `copy` fills gets no hard links."""
    found, first_names = {}, {}
    with formats.open_store(location, Options()) as store:
        for path, info in sorted(store.head.walk(), key=lambda each: Path(os.fsdecode(each[0]))):
            name = os.fsdecode(path)
            content = info.is_file and bytes(store.head.open(path).read(0, info.size))
            content = os.fsdecode(info.target) if info.is_symlink else content
            xattrs = {key.decode(): value for key, value in info.xattrs if key.startswith(b"user.")}
            first = first_names.setdefault(info.link or name, name)
            found[name] = info.mode, info.mtime_ns, first, xattrs, hash(content)
    return found


def extracted(program, tar):
    os.mkdir(folder := f"by-{program}")
    run(program, "-xpf", tar, *EXTRACT[program], "-C", folder)
    return state(folder)


@pytest.mark.parametrize(
    "command",
    [
        "tar --format=v7",
        "tar --format=ustar",
        "tar --format=oldgnu --sparse",
        "tar --format=gnu --sparse --label=backup",
        "tar --listed-incremental=state",
        *(f"tar --format=pax --xattrs --sparse-version={each}" for each in ("0.0", "0.1", "1.0")),
        *(f"bsdtar --format={each}" for each in ("v7tar", "ustar", "gnutar", "pax", "paxr")),
    ],
)
def test_a_tar_gives_the_tree_that_its_own_program_extracts(command):
    is_short = "v7" in command or "ustar" in command
    names = [name for name in NAMES if len(name) < 50 or not is_short]
    if command.startswith("bsdtar --format=pax"):
        # It composes accents, and complains of a name that is not text.
        names = [name for name in names if name not in ("cafe\u0301", "raw\udcff")]
    grow(command, names)
    run(*command.split(), "-cf", "s.tar", "-C", "src", ".")
    lines("copy", "s.tar", "out.got")
    theirs = extracted(command.split()[0], "s.tar")
    if command.startswith("bsdtar"):
        # It also sets each attribute under its escaped name.
        for _, _, _, xattrs, _ in theirs.values():
            xattrs.pop("user.50%25%20b", None)
    assert stored("out.got") == theirs
    assert theirs.keys() == state("src").keys()


@pytest.mark.parametrize("suffix", [".tar", ".tgz", ".tar.bz2", ".tar.xz", ".tar.zst"])
def test_both_programs_extract_what_was_copied_to_a_tar(suffix):
    grow(suffix, NAMES[:3] if suffix != ".tar" else NAMES)
    os.mkfifo("src/fifo")
    sh("tar --format=pax --xattrs --sparse -cf first.tar -C src .")
    lines("copy", "first.tar", "s.got")
    lines("copy", "s.got", tar := f"s{suffix}")
    lines("copy", tar, "again.tar")
    lines("copy", "again.tar", "out.got")
    assert extracted("tar", tar) == extracted("bsdtar", tar) == stored("out.got") == state("src")
    assert os.path.getsize("again.tar") < 1 << 20


@pytest.mark.parametrize("flag", ["", "-z", "-j", "-J", "--zstd", "--lz4"])
def test_joined_and_padded_tars_are_read_to_the_last_and_a_cut_is_noticed(flag):
    sh(f"echo 1 >a; echo 2 >b; for n in a b; do bsdtar -c {flag} -f - $n | cat; done >s")
    lines("copy", "s", "out")
    assert values("out") == {"a": b"1\n", "b": b"2\n"}
    Path("s").write_bytes(Path("s").read_bytes().rstrip(b"\0")[:-1])
    with pytest.raises(StoreError, match="ends too early"):
        lines("copy", "s", "out")


@pytest.mark.parametrize(("size", "has_end"), [(1024, False), (1100, False), (1536, True)])
def test_without_end_blocks_members_are_copied_and_nothing_is_deleted(size, has_end):
    sh(f"echo 1 >a; tar cf s.tar a; truncate -s {size} s.tar")
    write("s.got", {"mine": b"2"})
    assert attempt("copy", "--delete", "s.tar", "s.got").return_value == (not has_end)
    assert set(values("s.got")) == ({"a"} if has_end else {"a", "mine"})
    done = attempt("copy", "s.tar", "out")
    assert (done.return_value, "no end blocks" in done.stderr) == (0, not has_end)


def test_stray_bytes_may_fill_the_last_record_but_not_follow_it():
    sh("echo 1 >a; tar cf s.tar a; cp s.tar long.tar; truncate -s 1536 s.tar")
    sh("printf %1024s x | tee -a s.tar >>long.tar")
    lines("copy", "s.tar", "out")
    assert values("out") == {"a": b"1\n"}
    with pytest.raises(StoreError, match="a header is damaged"):
        lines("copy", "long.tar", "out")


def test_escaped_names_of_attributes_come_back():
    sh("mkdir src; touch src/a")
    for name in ("user.a=b", "user.%3D", "user.%20"):
        os.setxattr("src/a", name, name.encode())
    sh("tar --xattrs -cf gnu.tar -C src .")
    lines("copy", "gnu.tar", "ours.tar")
    assert extracted("tar", "ours.tar") == state("src")


@pytest.mark.parametrize(("acl", "mode"), [("u:7:rw,g::-", 0o600), ("u:7:r,g::rw,m::r", 0o640)])
def test_an_access_list_in_text_gives_the_group_no_more_than_it_had(acl, mode):
    sh(f"touch a; chmod 600 a; setfacl -m {acl} a; tar --acls -cf s.tar a")
    lines("copy", "s.tar", "out")
    assert stat.S_IMODE(os.stat("out/a").st_mode) == mode


def test_a_revision_goes_to_standard_output_without_what_is_excluded():
    write("s.got", {"a": b"1", "b.tmp": b"2"}, snapshot="v1")
    write("s.got", {"a": b"3"})
    flags = "copy", "--at=v1", "--exclude=*.tmp", "s.got"
    assert lines(*flags, "--dry-run", "s.tar") == ["A a"]
    with tarfile.open(fileobj=io.BytesIO(attempt(*flags, "-").stdout_bytes)) as tar:
        assert (tar.getnames(), tar.extractfile("a").read()) == ([".", "a"], b"1")
    assert not os.path.lexists("s.tar") and not os.path.lexists("-")


def test_a_terminal_gets_no_tar():
    os.mkdir("src")
    ours, theirs = pty.openpty()
    done = subprocess.run([COMMAND, "copy", "src", "-"], stdout=theirs, stderr=subprocess.PIPE)
    os.close(ours), os.close(theirs)
    assert (done.returncode, b"not for a terminal" in done.stderr) == (1, True)


def test_a_tar_is_replaced_only_by_force_and_is_as_private_as_what_it_holds():
    sh("mkdir src; echo 1 >src/a")
    lines("copy", "src", tar := "src/s.tar")
    assert stat.S_IMODE(os.stat(tar).st_mode) == 0o644
    os.chmod("src/a", 0o600)
    with pytest.raises(StoreError, match="--force"):
        lines("copy", "src", tar)
    lines("copy", "--force", "src", tar)
    assert stat.S_IMODE(os.stat(tar).st_mode) == 0o600
    assert run("tar", "tf", tar).stdout.split() == ["./", "a"]


@pytest.mark.parametrize("method", ["data_ranges", "blocks"])
def test_a_file_that_cannot_be_read_leaves_nothing_that_passes_for_a_tar(method, monkeypatch):
    def fail(*args):
        raise StoreError("it is lost")

    write("s.zip", {"a": b"1"})
    Path("s.tar").write_text("old")
    monkeypatch.setattr(Reader, method, fail)
    with pytest.raises(StoreError, match="cannot read a"):
        lines("copy", "--force", "s.zip", "s.tar")
    assert Path("s.tar").read_text() == "old" and not list(Path().glob(".fusefs-draft*"))
    monkeypatch.setattr("fusefs.cli.transfer.archives.say_bytes", (sent := bytearray()).extend)
    with pytest.raises(StoreError, match="cannot read a"):
        lines("copy", "s.zip", "-")
    for program in EXTRACT:
        assert subprocess.run([program, "-tf", "-"], input=sent, capture_output=True).returncode


def test_a_new_tar_or_zip_may_be_in_a_bucket(s3):
    write("s.got", {"a": b"1"})
    bucket = Remote(top := f"s3://{s3.bucket}")
    for name, refusal in ("v.tgz", "--force"), ("v.zip", "name a new one"):
        assert lines("copy", "--dry-run", "s.got", f"{top}/{name}") == ["A a"]
        lines("copy", "s.got", f"{top}/{name}")
        with pytest.raises(StoreError, match=refusal):
            lines("copy", "s.got", f"{top}/{name}")
    assert sorted(each.name for each in bucket.list()) == ["v.tgz", "v.zip"]
    with tarfile.open(fileobj=io.BytesIO(bucket.get("v.tgz")[0])) as tar:
        assert tar.extractfile("a").read() == b"1"
    assert zipfile.ZipFile(io.BytesIO(bucket.get("v.zip")[0])).read("a") == b"1"
