import random

from backends import formats
from backends.store import Options
from backends.tree import Info
from fusefs.commands.copy import CopyJob, copy_tree
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.trees import contents


def test_a_source_file_that_is_replaced_during_the_copy_arrives_whole(tmp_path):
    source, target = tmp_path / "source", str(tmp_path / "s.got")
    source.mkdir()
    (source / "a").write_bytes(b"first")
    (source / "b").write_bytes(b"short")

    def replace_b(_):
        (tmp_path / "new").write_bytes(b"rather longer")
        (tmp_path / "new").rename(source / "b")

    formats.create(target, Options())
    with (
        formats.open_store(str(source), Options()) as origin,
        formats.open_store(target, Options(writable=True)) as store,
    ):
        assert copy_tree(CopyJob(origin.head), store, replace_b) == []
        assert contents(store.head) == {b"a": b"first", b"b": b"rather longer"}


def test_names_that_are_no_longer_linked_get_their_own_modes(tmp_path):
    source, target = tmp_path / "source", str(tmp_path / "s.got")
    source.mkdir()
    modes = {"a": 0o100600, "b": 0o100755}
    for name, mode in modes.items():
        (source / name).write_bytes(b"")
        (source / name).chmod(mode)
    formats.create(target, Options())
    with (
        formats.open_store(str(source), Options()) as origin,
        formats.open_store(target, Options(writable=True)) as store,
    ):
        tree = WorkTree(store)
        tree.link(tree.create(tree.root, b"a", Info(0o100644)), tree.root, b"b")
        Committer(tree).commit()
        assert copy_tree(CopyJob(origin.head), store, lambda _: None) == []
        assert {name.decode(): each.mode for name, each in store.head.list(b"")} == modes


def test_progress_counts_each_byte_once(tmp_path):
    source, target, steps = tmp_path / "source", str(tmp_path / "s.got"), []
    source.mkdir()
    (source / "f").write_bytes(random.Random(0).randbytes(9 << 20))
    formats.create(target, Options())
    with (
        formats.open_store(str(source), Options()) as origin,
        formats.open_store(target, Options(writable=True)) as store,
    ):
        assert copy_tree(CopyJob(origin.head), store, steps.append) == []
    assert sum(steps) == 9 << 20
