"""`fusefs purge`, on stores, mounts and buckets."""

import os
import pickle
import pty
import subprocess
import sys
from pathlib import Path

import pytest

from fusefs import open as open_keys
from tests.backends.got.test_deleted import bytes_in
from tests.fusefs.cli.running import lines, values, write
from tests.mounting import COMMAND, fusefs, refusal
from tests.trees import folder_contents, stored_state

SECRET = os.urandom(3000)  # which does not compress, and so can be searched for


@pytest.fixture
def store(tmp_path):
    write(tmp_path / "s.got", {"d/key": SECRET, "d/kept": b"1"}, "v1")
    return tmp_path / "s.got"


def test_it_prints_the_old_and_new_ids(store):
    old, before = fusefs("log", store).stdout.split()[0], stored_state(store)
    rehearsed = fusefs("purge", "--dry-run", store, "d/key").stdout.splitlines()
    assert stored_state(store) == before
    printed = fusefs("purge", "--yes", store / "d/key").stdout.splitlines()
    new = fusefs("log", store).stdout.split()[0]
    expected = [f"branch main: {old} -> {new}", f"snapshot v1: {old} -> {new}"]
    assert printed[:2] == rehearsed[:2] == expected
    assert values(store, at="v1") == {"d/kept": b"1"} and SECRET[:32] not in bytes_in(store)


def test_what_it_refuses_changes_nothing(store, tmp_path):
    before = stored_state(store)
    assert "--yes" in fusefs("purge", store, "d/key", check=False, input="y\n").stderr
    assert "name the paths" in fusefs("purge", "--yes", store, check=False).stderr
    assert "'d/typo'" in refusal("purge", "--yes", store, "d/key", "d/typo")
    assert "root" in refusal("purge", "--yes", store, "d/..")
    assert stored_state(store) == before
    write(tmp_path / "s.zip", {"key": b"1"})
    assert "only a Got store" in refusal("purge", "--yes", tmp_path / "s.zip", "key")


@pytest.mark.parametrize(("answer", "code"), [(b"\n", 1), (b"y\n", 0)])
def test_it_asks_on_a_terminal(store, answer, code):
    ours, theirs = pty.openpty()
    os.write(ours, answer)
    done = subprocess.run([COMMAND, "purge", store, "d/key"], stdin=theirs, capture_output=True)
    os.close(ours)
    os.close(theirs)
    assert b"Purge d/key for good?" in done.stderr and done.returncode == code
    assert ("d/key" in values(store)) == bool(code)


def test_every_mount_loses_the_path_at_once(store, mount):
    fusefs("branch", store, "side")
    main, side, old = mount(store), mount(store, "--branch", "side"), mount(store, "--at", "v1")
    tops = [main.path, side.path, old.path, main / ".snapshots/v1", side / ".snapshots/v1"]
    tops.append((scratch := mount(store, "--scratch")).path)
    (scratch / "mine").write_bytes(b"3")
    assert all((top / "d/key").read_bytes() == SECRET for top in tops)
    (side / "d/key").write_bytes(SECRET[::-1])
    with open(main / "d/key", "ab"):
        assert "open for writing" in refusal("purge", "--yes", main, "d/key")
    with open(side / "log", "wb", buffering=0) as log:
        log.write(b"before ")
        fusefs("purge", "--yes", store, main / "d/key")
        log.write(b"after")
    for top in tops:
        assert not (top / "d/key").exists() and os.listdir(top / "d") == ["kept"]
    assert (scratch / "mine").read_bytes() == b"3"
    (main / "d/key").write_bytes(b"new")
    for each in (main, side, old):
        assert each.unmount().stderr == ""
    assert values(store) == {"d/key": b"new", "d/kept": b"1"}
    assert values(store, branch="side") == {"d/kept": b"1", "log": b"before after"}
    assert not any(each[:32] in bytes_in(store) for each in (SECRET, SECRET[::-1]))
    fusefs("check", store)


@pytest.mark.parametrize("folder", ["d", ".snapshots/v1/d"])
def test_a_file_that_is_open_in_the_mount_is_named(store, mount, folder):
    mounted = mount(store)
    with open(mounted / folder / "key", "rb") as file:
        assert "open file 'd/key'" in refusal("purge", "--yes", mounted, "d")
        assert folder_contents(mounted) == {} and file.read() == SECRET
    fusefs("purge", "--yes", mounted, "d")
    assert SECRET[:32] not in bytes_in(store)


def test_a_bucket_and_this_machines_cache_lose_the_bytes(s3, mount):
    url = s3.url("s.got")
    write(url, {"d/key": SECRET, "d/kept": b"1"}, "v1")
    mounted, cache = mount(url), Path(os.environ["XDG_CACHE_HOME"])
    assert (mounted / "d/key").read_bytes() == SECRET and SECRET[:32] in bytes_in(cache)
    fusefs("purge", "--yes", url, "d/key")
    assert folder_contents(mounted) == {b"d": None, b"d/kept": b"1"}
    (mounted / "new").write_bytes(b"2")
    mounted.unmount()
    assert values(url) == {"d/kept": b"1", "new": b"2"}
    assert SECRET[:32] not in bytes_in(cache) + b"".join(map(s3.get, s3.sizes()))


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("branch", ["main", "side"])
def test_a_transaction_with_an_old_base_commits(s3, tmp_path, branch, is_shared):
    """On a disk, only another branch can have a second writer."""
    store = s3.url("s.got") if branch == "main" else tmp_path / "s.got"
    write(store, {"d/key": SECRET, "d/kept": b"1"})
    lines("branch", store, "side")
    with open_keys(store, "r+", branch=branch) as keys:
        keys.set("d/new", b"2")
        if is_shared:
            script = "import pickle, sys; keys = pickle.load(sys.stdin.buffer); "
            script += "keys.set('d/guest', keys.get('d/kept')); keys.close()"
            ticket = pickle.dumps(keys)
        fusefs("purge", "--yes", store, "d/key")
        if is_shared:
            subprocess.run([sys.executable, "-c", script], input=ticket, check=True)
        assert keys.get("d/kept") == b"1"
    expected = {"d/kept": b"1", "d/new": b"2"} | ({"d/guest": b"1"} if is_shared else {})
    assert values(store, branch=branch) == expected
    assert SECRET[:32] not in bytes_in(tmp_path / "s.got") + b"".join(map(s3.get, s3.sizes()))
