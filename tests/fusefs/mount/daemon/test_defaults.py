"""With no option given, a mount loses nothing and exit 0 can be trusted."""

import errno
import os
import zipfile
from pathlib import Path

import pytest

import fusefs as package
from backends import formats
from backends.errors import StoreError
from backends.store import Options
from fusefs.cli.target import Target
from tests.mounting import COMMAND, FORMATS, SUFFIXES, fusefs, refusal, run

needs_root = pytest.mark.skipif(os.getuid() != 0, reason="only root can mount over /sbin")


@pytest.mark.parametrize("format", FORMATS)
def test_extended_attributes_are_on_where_they_are_kept(format, tmp_path, mount):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    (tmp_path / "f").touch()
    os.setxattr(tmp_path / "f", "user.sample", b"A17")
    run("mv", tmp_path / "f", mounted)
    mounted.remount()
    if format in ("got", "dir"):
        assert os.getxattr(mounted / "f", "user.sample") == b"A17"
    else:
        with pytest.raises(OSError) as caught:
            os.setxattr(mounted / "f", "user.sample", b"A17")
        assert caught.value.errno == errno.ENOTSUP


@pytest.mark.parametrize("flag", ["--no-xattr", "-ono-xattr"])
def test_without_attributes_a_write_costs_no_further_request(flag, tmp_path, mount):
    mounted = mount(tmp_path / "s.got", "--create", flag)
    (mounted / "f").write_bytes(b"1")
    assert "getxattr" not in mounted.status()["requests"]


@pytest.mark.parametrize("format", ["got", "zip", "flux"])
def test_an_archive_in_a_mount_is_a_path_of_the_mount(format, tmp_path, mount):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    with zipfile.ZipFile(model := mounted / "model.pt", "w") as archive:
        archive.writestr("data.pkl", "weights")
    saved = model.read_bytes()
    fusefs("snapshot", model, "best")
    assert model.read_bytes() == saved and os.listdir(mounted / ".snapshots") == ["best"]
    assert fusefs("ls", model).stdout == "data.pkl\n"
    assert "best" in fusefs("log", model).stdout
    assert "best" not in fusefs("log", "--format", "zip", model).stdout
    assert fusefs("status", model).stdout.startswith(f"{mounted.store} ")
    with zipfile.ZipFile(model, "a") as archive:
        archive.writestr("more", "1")
    assert fusefs("diff", model, "best").stdout == "M model.pt\n"
    fusefs("restore", model, "best")
    assert model.read_bytes() == saved


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completion_prints_no_control_codes(shell, tmp_path):
    formats.create(store := str(tmp_path / "s.got"), Options())
    with formats.open_store(store, Options(writable=True)) as opened:
        for name in ("v\x1b[31m", "v\nfake", "v\x9b", "v1"):
            opened.add_snapshot(name)
    words = {
        "_FUSEFS_COMPLETE": f"{shell}_complete",
        "COMP_WORDS": f"fusefs restore {store} v",
        "COMP_CWORD": "v" if shell == "fish" else "3",
    }
    expected = ["plain", "v1", "_"] if shell == "zsh" else ["plain,v1"]
    assert run(COMMAND, env=os.environ | words).stdout.split() == expected


@needs_root
def test_umount_waits_for_the_commit_and_tells_of_a_loss(tmp_path):
    (tmp_path / "sbin").mkdir()
    (tmp_path / "sbin/umount.fuse.fusefs").symlink_to(COMMAND)
    script = """
        mount --bind sbin /sbin
        trap '"$0" unmount --force mnt 2> /dev/null || true' EXIT
        for flag in -v -l -f; do
            "$0" mount --create s.zip mnt
            echo "$flag" > mnt/f
            umount $flag mnt > /dev/null
            python -c 'import zipfile; print(zipfile.ZipFile("s.zip").read("f").decode(), end="")'
        done
        "$0" mount s.zip mnt
        rm s.zip
        echo lost > mnt/f
        umount mnt || echo failed
    """
    path = f"{os.path.dirname(COMMAND)}:{os.environ['PATH']}"
    command = "unshare", "--mount", "sh", "-ec", script, COMMAND
    done = run(*command, cwd=tmp_path, env=os.environ | {"PATH": path})
    assert done.stdout.split() == ["-v", "-l", "-f", "failed"]
    assert "cannot commit" in done.stderr


def take_away(store, how):
    """As a restore from a backup does, or a slip with rm."""
    if how == "replaced":
        run("cp", "-a", store, f"{store}.copy")
        run("mv", store, f"{store}.old")
        run("mv", f"{store}.copy", store)
    else:
        run("rm", "-r", store)


@pytest.mark.parametrize("how", ["replaced", "removed"])
@pytest.mark.parametrize("format", FORMATS)
def test_a_mount_notices_that_its_store_is_gone(format, how, tmp_path, mount):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    (mounted / "a").write_bytes(b"1")
    run("sync", mounted / "a")
    with open(mounted / "b", "wb", buffering=0) as file:
        take_away(mounted.store, how)
        file.write(b"2")
        with pytest.raises(OSError):
            os.fsync(file.fileno())
    assert "removed or replaced" in refusal("commit", mounted)
    folder = mounted.status()["rescue_folder"]
    assert folder in refusal("unmount", "--force", mounted)
    assert Path(folder, "b").read_bytes() == b"2"


@pytest.mark.parametrize("name", [*(f"s{each}" for each in SUFFIXES.values()), "content.files"])
def test_every_writer_notices_that_its_store_was_replaced(name, tmp_path):
    store = str(tmp_path / name)
    formats.create(store, Options(), "flux" if name == "content.files" else None)
    with pytest.raises(Exception, match="removed or replaced"), package.open(store, "r+") as keys:
        keys.set("a", b"1")
        keys.commit()
        take_away(store, "replaced")
        keys.set("b", b"2")
    run("rm", "-r", f"{store}.old")
    with pytest.raises(StoreError, match="removed or replaced"), Target(store).upkeep() as upkeep:
        take_away(store, "replaced")
        upkeep.gc(0)
