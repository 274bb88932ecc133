"""Merging a group's document with no tree at hand, as zarr then reads it."""

import pytest
import zarr
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from backends.arrays import merge_document

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def hierarchy(version, change=lambda _: None):
    root = zarr.create_group(files := {}, zarr_format=version, attributes={"old": float("nan")})
    for name in ("a/x", "b/x"):
        root.create_array(name, shape=(1,), dtype="f4", fill_value=float("nan"))
    change(root)
    zarr.consolidate_metadata(files)
    return files["zarr.json" if version == 3 else ".zmetadata"].to_bytes()


def merged(version, ours, theirs):
    name = "zarr.json" if version == 3 else ".zmetadata"
    sides = (hierarchy(version, each) for each in (ours, theirs))
    data = merge_document(name.encode(), hierarchy(version), *sides)
    files = {".zgroup": b'{"zarr_format": 2}'} if version == 2 else {}
    store = MemoryStore({x: Buffer.from_bytes(y or b"") for x, y in (files | {name: data}).items()})
    return data and zarr.open_consolidated(store, mode="r")


def add(path):
    return lambda root: root.create_array(path, shape=(3,), dtype="i1")


@pytest.mark.parametrize("version", [2, 3])
def test_changes_to_different_members_and_attributes_both_stand(version):
    root = merged(
        version,
        lambda root: (root["a/x"].resize(2), add("b/y")(root), root.attrs.update(one=1)),
        lambda root: (root.__delitem__("b/x"), add("a/y")(root), root.attrs.update(two=2)),
    )
    members = root.members(max_depth=None)
    shapes = {name: each.shape for name, each in members if isinstance(each, zarr.Array)}
    assert shapes == {"a/x": (2,), "a/y": (3,), "b/y": (3,)}
    assert version == 2 or set(root.attrs) == {"old", "one", "two"}  # or they are in .zattrs


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda root: root["a/x"].resize(2), lambda root: root["a/x"].resize(3)),
        (lambda root: root.attrs.update(a={"b": 1}), lambda root: root.attrs.update(a={"c": 1})),
        (lambda root: root.attrs.update(a=1), lambda root: root.attrs.update(a=True)),
        (lambda root: root.__delitem__("a"), add("a/y")),
    ],
)
def test_changes_to_the_same_thing_clash(version, ours, theirs):
    assert merged(version, ours, theirs) is None


@pytest.mark.parametrize(
    ("path", "data"),
    [(b"notes.json", b"{}"), (b"zarr.json", b"[]"), (b"zarr.json", b'{"shape": []}')],
)
def test_only_a_groups_document_is_merged(path, data):
    assert merge_document(path, None, data, data) is None
