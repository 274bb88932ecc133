"""Inode numbers last, as backup tools and git need them to."""

import os

import pytest

from fusefs.mount.fuse.inodes import Inodes
from fusefs.worktree.tree import WorkTree
from tests.fusefs.worktree.model import FILE, open_new
from tests.mounting import FORMATS, SUFFIXES, WITH_HISTORY, fusefs, run

PATHS = ["a", "a/f", "a/same", "b", "b/f", "b/same"]


def numbers(top, paths):
    return {path: os.lstat(top / path).st_ino for path in paths}


def fill(top):
    for path in PATHS:
        (top / path).write_text("equal") if "/" in path else (top / path).mkdir()


@pytest.mark.parametrize("format", FORMATS)
def test_an_unchanged_entry_keeps_its_number_however_it_is_reached(format, mount, tmp_path):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    fill(mounted)
    first = numbers(mounted, PATHS)
    assert len(set(first.values())) == len(PATHS)
    if format in WITH_HISTORY:
        (mounted / ".snapshots/one").mkdir()
        kept = numbers(mounted / ".snapshots/one", PATHS)
        assert not set(kept.values()) & set(first.values())
    mounted.remount()
    assert {f"b/{each.name}": each.inode() for each in os.scandir(mounted / "b")}.items() < (
        first.items()
    )
    assert numbers(mounted, reversed(PATHS)) == first
    if format in WITH_HISTORY:
        assert numbers(mounted / ".snapshots/one", reversed(PATHS)) == kept


def test_hard_links_share_a_number_after_a_remount(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    fill(mounted)
    os.link(mounted / "a/f", mounted / "b/link")
    mounted.remount()
    first = numbers(mounted, ["a/f", "b/link"])
    mounted.remount()
    assert numbers(mounted, ["b/link", "a/f"]) == first
    assert first["a/f"] == first["b/link"]


def test_got_keeps_a_number_through_a_rename_and_gives_it_to_no_other(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    fill(mounted)
    first = numbers(mounted, PATHS)
    mounted.remount()
    os.rename(mounted / "a", mounted / "moved")
    (mounted / "b/f").unlink()
    mounted.remount()
    (mounted / "a").mkdir()
    (mounted / "b/f").write_text("equal")
    assert list(numbers(mounted, ["moved", "moved/f"]).values()) == [first["a"], first["a/f"]]
    assert not set(numbers(mounted, ["a", "b/f"]).values()) & set(first.values())


def test_a_derived_number_is_not_given_while_the_kernel_holds_the_old_node(tmp_path):
    with open_new(tmp_path, "zip") as store:
        inodes = Inodes(tree := WorkTree(store), tree.root)

        def made():
            node = tree.create(tree.root, b"f", FILE)
            inodes.count_lookup(number := inodes.number_for(tree, node), tree, node)
            tree.remove(tree.root, b"f", is_dir=False)
            return number

        first, second = made(), made()
        assert first != second
        inodes.forget(first, 1)
        assert made() == first


@pytest.mark.parametrize("format", ["got", "zip"])
def test_an_incremental_tar_across_a_remount_restores_the_tree(format, mount, tmp_path):
    mounted = mount(tmp_path / f"s{SUFFIXES[format]}", "--create")
    for name in ("alpha", "beta"):
        (mounted / "data" / name).mkdir(parents=True)
        (mounted / "data" / name / "report").write_text(name)
    (tmp_path / "out").mkdir()
    for level, first in enumerate(("alpha", "beta")):
        mounted.remount()
        os.stat(mounted / "data" / first)
        archive, backup = tmp_path / f"{level}.tar", ("--no-check-device", "-g", tmp_path / "snar")
        run("tar", "-C", mounted, *backup, "-cf", archive, "data")
        run("tar", "-C", tmp_path / "out", "-g", os.devnull, "-xf", archive)
    run("diff", "-r", mounted / "data", tmp_path / "out/data")


def test_git_finds_a_checkout_clean_after_a_remount(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    fill(mounted)
    for path in PATHS:
        os.utime(mounted / path, (1e9, 1e9))
    git = ["git", "-C", mounted, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "first"]):
        run(*git, *command)
    mounted.remount()
    assert run(*git, "diff-files", "--name-only").stdout == ""


def test_du_leaves_out_the_holes_of_a_got_file(mount, tmp_path):
    mounted = mount(tmp_path / "s.got", "--create")
    with open(mounted / "image", "wb") as file:
        file.truncate(768 << 20)
        os.pwrite(file.fileno(), b"data", 1_000_000)
    assert 0 < os.stat(mounted / "image").st_blocks <= 8
    mounted.remount()
    assert 0 < os.stat(mounted / "image").st_blocks <= 8
    assert "ok" in fusefs("check", mounted).stdout
