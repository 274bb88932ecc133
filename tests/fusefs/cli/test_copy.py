import io
import os
import tarfile

import pytest

from backends.errors import StoreError
from fusefs.commands import destination
from tests.fusefs.cli.running import attempt, lines, values, write
from tests.mounting import COMMAND, FORMATS, SUFFIXES, run
from tests.trees import folder_contents, stored_state

FILES = "a.log keep.log b build/x build/keep.log src/build src/a.log src/d/e/f.tmp doc/a/b #x"


@pytest.fixture
def source(tmp_path):
    for name in FILES.split():
        (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "source" / name).write_text(name)
    return tmp_path / "source"


def tar_of(path, *members):
    """Each is a name, then bytes for a file, or a type and a target."""
    with tarfile.open(path, "w") as tar:
        for name, *rest in members:
            header, data = tarfile.TarInfo(name), rest[0] if len(rest) == 1 else b""
            header.size = len(data)
            if len(rest) == 2:
                header.type, header.linkname = rest
            tar.addfile(header, io.BytesIO(data))
    return path


@pytest.mark.parametrize(
    "patterns",
    [
        "*.log !keep.log",
        "build/ !build/keep.log",
        "/a.log /build src/**/*.tmp",
        "* !*/ !*.log",
        "/* !/src src/* !src/d",
        "src/** !src/a.log",
        "*.log !src",
        "**/a/ \\#x [ab]",
        "doc/*/ src/**/",
        "** !**/ !b",
        "#x / ! s?c/*/e",
    ],
)
def test_exclude_leaves_out_what_git_would(patterns, source, tmp_path):
    run("git", "init", "-q", "--bare", tmp_path / "git")
    rules = [f"--exclude={each}" for each in patterns.split()]
    git = run(
        "git", f"--git-dir={tmp_path}/git", "--work-tree=.", "ls-files", "-o", *rules, cwd=source
    )
    run("tar", "cf", tmp_path / "s.tar", "-C", source, *FILES.split())
    for origin in (source, tmp_path / "s.tar"):
        lines("copy", *rules, origin, out := tmp_path / f"{origin.name}.got")
        assert set(values(out)) == set(git.stdout.split())


def test_delete_spares_what_is_excluded_and_the_way_to_it(source, tmp_path):
    write(store := tmp_path / "s.got", {"old/d/x.log": b"1", "old/y": b"", "b/z.log": b"2"})
    done = attempt("copy", "--delete", "--exclude", "*.log", source, store)
    assert "not copied: b: something that is excluded is in the way" in done.stderr
    found = values(store)
    assert {key for key in found if key.endswith(".log")} == {"old/d/x.log", "b/z.log"}
    assert "old/y" not in found


@pytest.mark.parametrize("as_tar", [False, True])
@pytest.mark.parametrize("format", FORMATS)
def test_a_dry_run_lists_the_changes_and_makes_none(format, as_tar, source, tmp_path):
    def copy(*flags):
        run("tar", "cf", tmp_path / "s.tar", "-C", source, ".")
        return lines("copy", "--delete", *flags, tmp_path / "s.tar" if as_tar else source, store)

    store = tmp_path / f"s{SUFFIXES[format]}"
    assert {f"A {name}" for name in FILES.split()} < set(copy("--dry-run"))
    assert not store.exists()
    copy()
    assert copy("--dry-run") == []
    (source / "b").write_text("B")
    (source / "doc/a").rename(source / "new")
    before = stored_state(store)
    assert copy("--dry-run") == ["M b", "D doc/a", "D doc/a/b", "A new", "A new/b"]
    assert stored_state(store) == before
    copy()
    assert values(store) == values(source)


@pytest.mark.parametrize("packer", ["cat", "gzip", "bzip2", "xz", "zstd"])
def test_a_tar_comes_down_a_pipe_as_tar_itself_would_unpack_it(packer, source, tmp_path):
    (source / ("long" * 50 + "\udcff")).symlink_to("b" * 200)
    os.link(source / "b", source / "src/b")
    os.mkfifo(source / "fifo")
    with open(source / "sparse", "wb") as file:
        file.seek(1 << 24)
        file.write(b"x")
    (source / "doc").chmod(0o550)
    script = f'tar c --posix --sparse -C source . | {packer} | tee s | "$0" copy - s.got'
    run("bash", "-o", "pipefail", "-c", script, COMMAND, cwd=tmp_path)
    lines("copy", tmp_path / "s.got", tmp_path / "out")
    assert run("rsync", "-anic", f"{source}/", tmp_path / "out").stdout == ""
    assert (tmp_path / "out/b").stat().st_mtime_ns == (source / "b").stat().st_mtime_ns
    assert (tmp_path / "out/sparse").stat().st_blocks * 512 < 1 << 20
    before = stored_state(tmp_path / "s.got")
    lines("copy", tmp_path / "s", tmp_path / "s.got")
    assert stored_state(tmp_path / "s.got") == before


def test_no_member_gets_out_of_the_destination(tmp_path):
    outside, out = tmp_path / "outside", tmp_path / "out"
    outside.mkdir(), out.mkdir()
    (outside / "mine").write_bytes(b"mine")
    (out / "earlier").symlink_to(outside)
    tar = tar_of(
        tmp_path / "s.tar",
        ("../outside/a", b"1"),
        ("link", tarfile.SYMTYPE, str(outside)),
        ("link/b", b"1"),
        ("hard", tarfile.LNKTYPE, "link/mine"),
        ("twice", tarfile.SYMTYPE, str(outside / "mine")),
        ("twice", b"2"),
        ("twice", tarfile.LNKTYPE, "twice"),
        ("earlier/c", b"3"),
        (f"{outside}/d", b"4"),
    )
    done = attempt("copy", tar, out)
    refused = [line.split(": ")[2] for line in done.stderr.splitlines()]
    assert (done.return_value, refused) == (1, ["../outside/a", "link/b", "hard"])
    assert folder_contents(outside) == {b"mine": b"mine"}
    assert values(out) == {"twice": b"2", "earlier/c": b"3", f"{outside}/d"[1:]: b"4"}


@pytest.mark.parametrize("fault", ["in data", "at a header", "bad header", "checksum", "no tar"])
def test_a_damaged_tar_changes_nothing(fault, tmp_path):
    write(store := tmp_path / "s.got", {"mine": b"1"})
    tar = tar_of(tmp_path / "s.tar", ("a", b"1" * 512), ("b", b"2" * 512))
    data = tar.read_bytes()
    run("gzip", "-k", tar)
    packed = (tmp_path / "s.tar.gz").read_bytes()
    faults = {
        "in data": data[:1800],
        "at a header": data[:1100],
        "bad header": data[:1024] + b"x" + data[1025:],
        "checksum": packed[:-8] + bytes(4) + packed[-4:],
        "no tar": b"BZh" + bytes(600),
    }
    tar.write_bytes(faults[fault])
    before = stored_state(store)
    with pytest.raises(StoreError, match=r"cannot read .* as a tar"):
        lines("copy", "--delete", tar, store)
    assert stored_state(store) == before


@pytest.mark.parametrize("format", FORMATS)
def test_a_long_tar_is_committed_as_it_goes_and_keeps_its_links(format, tmp_path, monkeypatch):
    monkeypatch.setattr(destination, "_MAX_SPOOLED", 0)
    tar = tar_of(tmp_path / "s.tar", ("d/a", b"1"), ("d/b", b"2"), ("c", tarfile.LNKTYPE, "d/a"))
    lines("copy", tar, store := tmp_path / f"s{SUFFIXES[format]}")
    assert values(store) == {"d/a": b"1", "d/b": b"2", "c": b"1"}
    os.truncate(tar_of(tar, ("e", b"3"), ("f", b"4")), 1100)
    with pytest.raises(StoreError, match="now holds a part of it"):
        lines("copy", "--delete", tar, store)
    assert set(values(store)) == {"d/a", "d/b", "c", "e"}
