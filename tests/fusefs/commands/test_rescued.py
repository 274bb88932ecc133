"""`copy RESCUE STORE` leaves the store as the commit that failed would have."""

import errno
import json
import os
import stat
from pathlib import Path

import pytest
from msgspec.structs import replace

import fusefs as library
from backends import formats
from backends.changes import Change
from backends.errors import Refused
from backends.store import Options
from backends.tree import Info, Reader
from fusefs.api.records import Records
from fusefs.commands.destination import Rules
from fusefs.commands.rescued.apply import apply_rescue
from fusefs.commands.rescued.folder import RescueFolder
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.commit.rescue import rescue, rescue_changes
from fusefs.worktree.commit.rescue_list import RECORD, VERSION
from fusefs.worktree.tree import WorkTree
from tests.fusefs.cli.running import attempt, lines
from tests.fusefs.worktree.model import DIR, FILE, Model, open_new, opened, shown
from tests.mounting import FORMATS, fusefs, refusal, run
from tests.reliability.kinds import KINDS, PASSWORD, open_store
from tests.reliability.specimen import STORED
from tests.trees import TIME, commit, contents, new_file, put, stored_state

OLD = {name: b"old " + name for name in (b"a", b"b", b"edited", b"gone/x", b"gone/kept", b"d/x")}
NEW = {
    b"a": b"old b",
    b"b": b"old a",
    b"edited": b"new edited",
    b"moved": None,
    b"moved/kept": b"old gone/kept",
    b"new": None,
    b"new/\xff": b"bytes",
    b"twin": b"bytes",
    b"link": ("link", b"edited"),
}


def change_everything(store):
    put(store, OLD)
    tree = WorkTree(store)
    root = tree.root
    tree.exchange((root, b"a"), (root, b"b"))
    edited = opened(tree, b"edited", b"new")
    tree.set_info(edited, mode=0o640, mtime_ns=TIME)
    tree.rename((root, b"d"), (root, b"moved"))
    tree.remove(moved := tree.lookup(root, b"moved"), b"x", is_dir=False)
    tree.rename((tree.lookup(root, b"gone"), b"kept"), (moved, b"kept"))
    tree.remove_all(root, b"gone")
    new = tree.create(tree.create(root, b"new", DIR), b"\xff", FILE)
    tree.files.write(new, 0, b"bytes")
    tree.link(new, root, b"twin")
    tree.create(root, b"link", Info(stat.S_IFLNK | 0o777, 6, target=b"edited"))
    return tree


def apply(folder, store):
    with formats.open_store(str(folder), Options(), "dir") as saved:
        apply_rescue(RescueFolder(saved.head), Rules(), store, lambda size: None)


@pytest.fixture
def rescued(tmp_path):
    with open_new(tmp_path) as store:
        rescue(change_everything(store), tmp_path / "saved")
    return tmp_path / "saved", tmp_path / "s.got"


@pytest.mark.parametrize("kind", [*FORMATS, "got-encrypted"])
def test_a_mounts_changes_are_applied_once(kind, tmp_path):
    location, saved = KINDS[kind].create(tmp_path), tmp_path / "saved"
    with open_store(location, writable=True) as store:
        rescue(change_everything(store), saved)
    env = os.environ | ({"FUSEFS_PASSWORD": PASSWORD.decode()} if "encrypted" in kind else {})
    planned = fusefs("copy", "--dry-run", saved, location, env=env).stdout.splitlines()
    assert {"M a", "M edited", "D gone", "A moved", "A twin"} <= set(planned)
    fusefs("copy", saved, location, env=env)
    assert "clash" in refusal("copy", saved, location, env=env)
    with open_store(location) as store:
        assert contents(store.head) == NEW
        if kind.startswith("got"):
            edited = store.head.stat(b"edited")
            assert (edited.mode, edited.mtime_ns) == (0o100640, TIME)
            assert store.head.stat(b"twin").nlink == 2


@pytest.mark.parametrize("format", ["got", "zip", "dir"])
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.soak) for n in range(4, 30))]
)
def test_random_changes_come_out_as_the_working_tree_showed_them(format, seed, tmp_path):
    with open_new(tmp_path, format) as store:
        tree = WorkTree(store)
        model = Model(tree, seed)
        model.steps(150)
        Committer(tree, for_mount=True).commit()
        model.steps(80)
        expected = shown(tree)
        rescue(tree, tmp_path / "saved")
        apply(tmp_path / "saved", store)
        assert contents(store.head) == expected


def test_the_counts_agree_with_the_list_of_a_dry_run(rescued):
    *listed, _ = attempt("copy", "--dry-run", *rescued).output.splitlines()
    kinds = [line[0] for line in listed]
    [counts] = lines("copy", *rescued)
    assert counts.startswith("{} added, {} changed, {} removed".format(*map(kinds.count, "AMD")))
    assert set(kinds) == set("AMD") and "; 0 bytes" not in counts


def test_a_hard_linked_file_is_changed_under_names_that_the_mount_never_saw(tmp_path):
    with open_new(tmp_path) as store:
        tree = WorkTree(store)
        tree.link(opened(tree, b"one", b"old"), tree.root, b"unseen")
        Committer(tree).commit()
        tree = WorkTree(store)
        tree.set_xattr(opened(tree, b"one", b"N"), b"user.a", b"\0")
        tree.rename((tree.root, b"one"), (tree.root, b"two"))
        tree.create(tree.root, b"fifo", Info(stat.S_IFIFO | 0o600))
        rescue(tree, tmp_path / "saved")
        apply(tmp_path / "saved", store)
        assert contents(store.head) == {b"two": b"Nld", b"unseen": b"Nld", b"fifo": None}
        unseen = store.head.stat(b"unseen")
        assert (unseen.nlink, unseen.xattrs) == (2, ((b"user.a", b"\0"),))


@pytest.mark.parametrize("format", ["got", "zip", "dir"])
def test_old_bytes_that_could_not_be_read_come_from_the_store(format, tmp_path):
    class Away(Reader):
        size = 9

        def read(self, offset, size):
            raise OSError(errno.EIO, "away")

    with open_new(tmp_path, format) as store:
        put(store, {b"f": b"old bytes"})
        tree = WorkTree(store)
        (node := opened(tree, b"f", b"new")).reader = Away()
        tree.files.write(node, 9, b"!")
        assert rescue(tree, tmp_path / "saved") == [b"f"]
        alone = fusefs("copy", tmp_path / "saved", tmp_path / "files", check=False)
        assert alone.returncode == 1 and "copied in part: f: it has zeros" in alone.stderr
        apply(tmp_path / "saved", store)
        assert contents(store.head) == {b"f": b"new bytes!"}


@pytest.mark.parametrize("format", ["got", "zip", "dir"])
def test_a_programs_changes_are_applied(format, tmp_path):
    with open_new(tmp_path, format) as store:
        put(store, OLD)
        records = Records(store)
        records.move(b"d", b"moved")
        records.move(b"gone/kept", b"moved/x")
        records.remove(b"gone")
        records.move(b"a", b"b")
        records.append(b"edited", new_file(b"", b" more").content)
        records.make(b"new/f", None, 0o100600, new_file(b"", b"1").content)
        expected = contents(records)
        rescue_changes(store, records.changes(), tmp_path / "saved", records.base, records.found)
        apply(tmp_path / "saved", store)
        assert contents(store.head) == expected


def test_a_programs_clash_in_a_plain_folder_is_still_a_clash(tmp_path):
    with open_new(tmp_path, "dir") as store:
        put(store, {b"f": b"old"})
        records = Records(store)
        records.make(b"f", records.stat(b"f"), 0o100644, new_file(b"", b"ours").content)
        Path(store.location, "f").write_text("theirs")
        rescue_changes(store, records.changes(), tmp_path / "saved", records.base, records.found)
        with pytest.raises(Refused, match="a clash at 'f'"):
            apply(tmp_path / "saved", store)


@pytest.mark.parametrize("path", ["a", "edited", "gone/x", "gone/added", "twin", "link", "moved"])
def test_a_path_that_has_changed_since_is_a_clash_that_changes_nothing(rescued, path):
    with library.open(rescued[1], "r+") as keys:
        keys.set(path, b"theirs")
    before = stored_state(rescued[1])
    assert f"a clash at '{path}'" in refusal("copy", *rescued)
    assert stored_state(rescued[1]) == before


def test_changes_to_other_paths_stay(rescued):
    with open_store(rescued[1], writable=True) as store:
        commit(store, new_file(b"d/theirs", b"1"), new_file(b"theirs", b"2"), Change(b"zz", None))
        apply(rescued[0], store)
        assert contents(store.head) == NEW | {b"moved/theirs": b"1", b"theirs": b"2"}


def test_a_new_destination_gets_the_files(rescued, tmp_path):
    fusefs("copy", rescued[0], tmp_path / "files")
    assert (tmp_path / "files/edited").read_bytes() == b"new edited"


@pytest.mark.parametrize(
    "text, cause",
    [
        ('{"version": 3, "other": 1}', "format version 3; upgrade"),
        ('{"version": 2, "changes": [', "not a list of changes"),
        ('{"version": 2, "changes": [{"change": "burnt", "path": "a"}]}', "burnt"),
        ('{"version": 1, "changes": [{"change": "deleted", "path": "../a"}]}', "not a path inside"),
        ('{"version": 2, "changes": [{"change": "written", "path": "lost"}]}', "lacks 'lost'"),
    ],
)
def test_a_bad_list_is_refused(rescued, text, cause):
    (rescued[0] / RECORD.decode()).write_text(text)
    before = stored_state(rescued[1])
    assert cause in refusal("copy", *rescued)
    assert stored_state(rescued[1]) == before


def specimen(version, kind, top):
    """A store, and the folder that `change_everything` left beside it in that version."""
    run(
        "tar", "-xpf", STORED / f"rescue-version-{version}/{kind}.tgz", "--no-same-owner", "-C", top
    )
    return top / "saved", top / KINDS[kind].name


@pytest.mark.parametrize("kind", ["got", "got-encrypted"])
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_folder_of_each_version_is_applied(version, kind, tmp_path):
    saved, location = specimen(version, kind, tmp_path)
    env = os.environ | ({"FUSEFS_PASSWORD": PASSWORD.decode()} if "encrypted" in kind else {})
    if kind == "got":
        assert json.loads((saved / RECORD.decode()).read_text())["version"] == version
    fusefs("copy", saved, location, env=env)
    with open_store(location) as store:
        assert contents(store.head) == NEW
        assert store.head.stat(b"edited").mode == 0o100640


def test_version_1_overwrites_neither_what_is_newer_nor_data_with_zeros(tmp_path):
    saved, location = specimen(1, "got", tmp_path)
    (saved / "edited").write_bytes(b"new" + bytes(7))
    assert "zeros where DST has data" in refusal("copy", saved, location)
    later = saved.stat().st_mtime_ns + 10**9
    with open_store(location, writable=True) as store:
        commit(
            store, Change(b"a", replace(store.head.stat(b"a"), ctime_ns=later), b"a", None, True)
        )
    assert "a clash at 'a'" in refusal("copy", saved, location)
