"""Stores that earlier versions wrote, and that their crashes left, open and can be written."""

import os
import stat

import pytest

from backends.got.naming import catalog
from tests.mounting import refusal, run
from tests.reliability import specimen
from tests.reliability.forking import fusefs
from tests.reliability.kinds import KINDS, open_store
from tests.trees import TIME, contents, folder_contents

ARCHIVES = {
    f"{each.parent.name}-{each.name}": each for each in sorted(specimen.STORED.glob("*/*.tar.xz"))
}


def test_there_is_one_of_each_kind():
    assert {each.name for each in ARCHIVES.values()} == {f"{name}.tar.xz" for name in KINDS}


@pytest.mark.parametrize("left", ["clean", "crashed"])
@pytest.mark.parametrize("archive", ARCHIVES.values(), ids=ARCHIVES)
def test_a_store_of_an_earlier_version_opens(archive, left, point, tmp_path):
    name, host = archive.name.removesuffix(".tar.xz"), tmp_path / "host"
    kind, store = KINDS[name], tmp_path / left / KINDS[name].name
    run("tar", "-xpf", archive, "--no-same-owner", "-C", tmp_path, f"./{left}")
    specimen.write_first(host)
    first = folder_contents(host)
    specimen.write_later(host)

    fusefs("check", store)
    mounted = point.mount(store, *["--xattr"] * (name in specimen.WITH_XATTRS))
    assert folder_contents(mounted) == folder_contents(host)
    if kind.has_history:
        assert folder_contents(mounted / ".snapshots" / "first") == first
    noise = (mounted / "noise").stat()
    if kind.format in ("got", "zip"):
        assert (stat.S_IMODE(noise.st_mode), int(noise.st_mtime)) == (0o750, TIME // 10**9)
    if kind.format == "got":
        assert noise.st_mtime_ns == TIME
        assert noise.st_nlink == 2 and (mounted / "folder/twin").samefile(mounted / "noise")
        assert os.getxattr(mounted / "noise", specimen.XATTR[0]) == specimen.XATTR[1]
        with open_store(store) as opened:
            assert contents(opened.tree(opened.branches()["side"].id)) == first
            if archive.parent.name != "0.1.0":
                assert opened.snapshots()["first"].message == specimen.MESSAGE
                assert opened.head.stat(b"sparse").allocated < 4096
                assert opened.traits.is_encrypted == kind.encrypt
                assert opened.head.stat(b"moved").inode == (mounted / "moved").stat().st_ino

    for top in (host, mounted):
        with open(top / "array.npy", "r+b") as file:
            file.seek(5000)
            file.write(b"by a later version")
    point.unmount()
    fusefs("gc", "--keep", "0", store)
    fusefs("check", store)
    with open_store(store) as opened:
        assert contents(opened.head) == folder_contents(host)


@pytest.mark.parametrize("left", ["clean", "crashed"])
@pytest.mark.parametrize(
    ("name", "head"), {"got": "5c7323033f6a9e45", "got-encrypted": "7e02d09e4192962f"}.items()
)
def test_a_store_of_version_3_keeps_what_that_version_added(name, head, left, tmp_path):
    archive, store = specimen.STORED / f"got-version-3/{name}.tar.xz", tmp_path / left / "s.got"
    run("tar", "-xpf", archive, "--no-same-owner", "-C", tmp_path, f"./{left}")
    with open_store(store, branch="third") as opened:
        assert opened.head.id.startswith(head)
        assert specimen.KEPT.items() <= contents(opened.head).items()
        root = next(opened.log())
        assert (root.author, root.message) == (specimen.AUTHOR, specimen.MESSAGE)
        assert opened.own_snapshots().keys() == set(specimen.MANY[1:])
        first = opened.snapshots()["first"]
        assert (first.author, first.branch) == (specimen.AUTHOR, "main")
        repository = opened.repository
        assert repository.refs.catalog
        for kind in ("snapshot", "branch"):
            assert len(catalog.deletions(repository, repository.refs, kind, b"deleted")) == 1
        # The kept files are read from what is left of a blob that the store no longer has.
        [span] = opened.head.open(b"kept-1").spans(0)
        assert not repository.has(span.ref)
    if KINDS[name].encrypt:
        assert all(
            each.stat().st_size % 128 == 0 for each in [store / "refs", *store.glob("recent/*")]
        )


def test_a_purged_store_keeps_its_history_and_its_guard_against_a_copy(tmp_path):
    archive = specimen.STORED / "got-version-3-purged/stores.tgz"
    run("tar", "-xf", archive, "--no-same-owner", "-C", tmp_path)
    purged, copy = tmp_path / "purged.got", tmp_path / "copy.got"
    fusefs("check", purged)
    assert "fusefs purge" in refusal("sync", copy, purged)
    fusefs("purge", "--yes", copy, "secret")
    fusefs("sync", purged, copy)
    for store in (purged, copy):
        with open_store(store) as opened:
            assert contents(opened.head) == {b"doc": b"2"}
            assert contents(opened.tree(opened.snapshots()["first"].id)) == {b"doc": b"1"}
