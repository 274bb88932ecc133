"""Real programs on real mounts."""

import os
import shutil
import sysconfig
from pathlib import Path

import pytest

from tests.mounting import FORMATS, SUFFIXES, fusefs, run
from tests.trees import folder_contents

STDLIB = Path(sysconfig.get_path("stdlib"))
GIT = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
MAKEFILE = "hello: hello.c\n\t$(CC) -o $@ $<\n"


@pytest.fixture(params=["part", pytest.param("whole", marks=pytest.mark.soak)])
def library(request, tmp_path):
    """Python's standard library, or a few packages of it."""
    top = tmp_path / "library"
    if request.param == "whole":
        shutil.copytree(STDLIB, top, symlinks=True, ignore=shutil.ignore_patterns("site-packages"))
    else:
        for name in ("asyncio", "email", "json", "xml"):
            shutil.copytree(STDLIB / name, top / name)
        shutil.copy2(STDLIB / "os.py", top)
    return top


def out_of_step(source, copy):
    return run("rsync", "-anci", "--delete", f"{source}/", f"{copy}/").stdout


def test_a_snapshot_mounts_as_the_tree_that_was_copied_in(library, mount, tmp_path):
    store = tmp_path / "demo.got"
    head = mount(store, "--create")
    run("cp", "-a", library, head / "lib")
    root_id = fusefs("snapshot", head, "before").stdout.strip()
    gone = [f"lib/json/{os.fsdecode(path)}" for path in folder_contents(library / "json")]
    shutil.rmtree(head / "lib/json")
    with open(head / "lib/os.py", "a") as file:
        file.write("# edited\n")
    (head / "new").write_text("new")
    head.unmount()

    for revision in ("before", root_id):
        assert out_of_step(library, mount(store, "--at", revision) / "lib") == ""
    head.mount()
    assert (head / "lib/os.py").read_text().endswith("# edited\n")
    assert not (head / "lib/json").exists()
    expected = ["A new", "M lib/os.py", *(f"D {path}" for path in ["lib/json", *gone])]
    assert sorted(fusefs("diff", store, "before").stdout.splitlines()) == sorted(expected)
    assert fusefs("check", store).stdout == "ok\n"


@pytest.mark.parametrize("format", FORMATS)
def test_git_tar_rsync_sqlite_and_make_work_and_survive_a_remount(format, mount, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(STDLIB / "json", source / "json")
    (source / "hello.c").write_text('#include <stdio.h>\nint main(void) { puts("hello"); }\n')
    (source / "Makefile").write_text(MAKEFILE)
    (source / "link").symlink_to("json/tool.py")
    run("tar", "cf", tmp_path / "source.tar", "-C", tmp_path, "source")
    plain = folder_contents(source)
    origin = shutil.copytree(source, tmp_path / "origin", symlinks=True)
    for command in (["init"], ["add", "-f", "."], ["commit", "-m", "first"]):
        run(*GIT, "-C", origin, *command)

    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    run(*GIT, "clone", origin, mounted / "clone")
    run(*GIT, "-C", mounted / "clone", "commit", "--allow-empty", "-m", "second")
    run(*GIT, "-C", mounted / "clone", "gc")
    run("tar", "xf", tmp_path / "source.tar", "-C", mounted)
    run("rsync", "-a", f"{source}/", mounted / "synced")
    assert out_of_step(source, mounted / "synced") == ""
    rows = "with recursive n(i) as (select 1 union select i + 1 from n where i < 5000)"
    for journal in ("delete", "wal"):
        script = f"pragma journal_mode={journal}; create table t as {rows} select i from n;"
        run("sqlite3", mounted / f"{journal}.db", script, "delete from t where i % 2")
    run("make", "-C", mounted / "clone")
    assert run(mounted / "clone/hello").stdout == "hello\n"

    mounted.remount()
    run(*GIT, "-C", mounted / "clone", "fsck", "--strict")
    assert run(*GIT, "-C", mounted / "clone", "status", "--porcelain").stdout == "?? hello\n"
    assert folder_contents(mounted / "source") == folder_contents(mounted / "synced") == plain
    for journal in ("delete", "wal"):
        query = "pragma integrity_check; select count(*) from t"
        assert run("sqlite3", mounted / f"{journal}.db", query).stdout == "ok\n2500\n"
    (mounted / "clone/hello").chmod(0o755)  # Flux keeps no modes
    assert run(mounted / "clone/hello").stdout == "hello\n"
    if format in ("got", "dir"):
        assert out_of_step(source, mounted / "synced") == ""
        run("make", "--question", "-C", mounted / "clone")


@pytest.mark.parametrize("mib", [512, pytest.param(4096, marks=pytest.mark.soak)])
def test_a_large_file_does_not_fill_the_daemons_memory(mib, mount, tmp_path):
    mounted, block = (
        mount(tmp_path / "s.got", "--create", fresh=True),
        bytearray(os.urandom(1 << 20)),
    )
    with open(mounted / "big", "wb") as file:
        for number in range(mib):
            block[:: 1 << 12] = number.to_bytes(4) * 64  # so that no two chunks are equal
            file.write(block)
        os.fsync(file.fileno())
    assert mounted.peak_mib() < 300
    mounted.unmount()
    shutil.rmtree(tmp_path / "s.got")
