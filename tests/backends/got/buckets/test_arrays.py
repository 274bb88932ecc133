"""Two sides change one Zarr hierarchy, and zarr and xarray read what comes of it."""

import json
import os
import random
import stat
from collections.abc import MutableMapping

import pytest
import xarray as xr
import zarr
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from backends import got
from backends.merges import Clashed
from backends.store import Options
from backends.tree import Info
from fusefs.commands.merge import merge
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.tree import WorkTree
from tests.fusefs.worktree.model import opened, shown
from tests.mounting import fusefs
from tests.trees import contents, new_file, put

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
formats = pytest.mark.parametrize("version", [2, 3])


class Keys(MutableMapping):
    """The calls that zarr's LocalStore makes on a mount, with no timer to commit them."""

    def __init__(self, tree):
        self.tree = tree

    def place(self, key):
        directory, _, name = key.encode().rpartition(b"/")
        return self.tree.directory_at(directory), name

    def __getitem__(self, key):
        directory, name = self.place(key)
        node = directory and self.tree.lookup(directory, name)
        if not node or node.info.is_dir:
            raise KeyError(key)
        return Buffer.from_bytes(bytes(self.tree.files.read(node, 0, 1 << 20)))

    def __setitem__(self, key, value):
        tree, directory = self.tree, self.tree.root
        *above, name = key.encode().split(b"/")
        for each in above:
            made = Info(stat.S_IFDIR | 0o755)
            directory = tree.lookup(directory, each) or tree.create(directory, each, made)
        tree.files.close(opened(tree, b"partial", value.to_bytes()), writing=True)
        tree.rename((tree.root, b"partial"), (directory, name))

    def __delitem__(self, key):
        self[key]
        self.tree.remove(*self.place(key), is_dir=False)

    def __iter__(self):
        return (path.decode() for path, data in shown(self.tree).items() if data is not None)

    def __len__(self):
        return len(list(iter(self)))


class Folder(MemoryStore):
    async def delete_dir(self, prefix):
        keys = self._store_dict
        if not prefix:
            for name, _ in list(keys.tree.entries(keys.tree.root)):
                keys.tree.remove_all(keys.tree.root, name)
        elif keys.tree.directory_at(prefix.encode()):
            keys.tree.remove_all(*keys.place(prefix))


class Side:
    def __init__(self, store):
        self.store, self.committer = store, Committer(tree := WorkTree(store))
        self.zarr = Folder(Keys(tree))


def readable(tree):
    files = contents(tree).items()
    return MemoryStore({path.decode(): Buffer.from_bytes(data) for path, data in files if data})


def state(store, path):
    try:
        array = zarr.open_array(store, path=path, mode="r")
    except FileNotFoundError:
        return None
    return str(array.dtype), array.chunks, dict(array.attrs), array[:].tolist()


def states_beside(store, path):
    tops = {key.partition(".conflict-") for key in store._store_dict if ".conflict-" in key}
    names = {stem + mark + end.partition("/")[0] for stem, mark, end in tops}
    return [state(store, name) for name in names if name.startswith(path or "array")]


def assert_consolidated_is_true(store, path=""):
    def members(**options):
        found = zarr.open_group(store, path=path, mode="r", **options).members(max_depth=None)
        return {
            name: (dict(each.attrs), isinstance(each, zarr.Array) and each.metadata.to_dict())
            for name, each in found
        }

    assert repr(sorted(members(use_consolidated=True).items())) == repr(
        sorted(members(use_consolidated=False).items())
    )


def create(store, path, version, **options):
    usual = {"shape": (8,), "chunks": (2,), "dtype": "i4", "zarr_format": version}
    return zarr.create_array(store, name=path or None, overwrite=True, **usual | options)


def patched(**fields):
    """Another definition over the same chunks, as an editor would leave it."""

    def patch(store, path, version):
        key = f"{path}/{'zarr.json' if version == 3 else '.zarray'}".lstrip("/")
        document = json.loads(store._store_dict[key].to_bytes()) | fields
        store._store_dict[key] = Buffer.from_bytes(json.dumps(document).encode())

    return patch


def write(store, path, _=None, at=4):
    zarr.open_array(store, path=path)[at : at + 2] = [at + 1, at + 2]


def remove(store, path, _):
    zarr.core.sync.sync(store.delete_dir(path))


REDEFINITIONS = {
    "type": lambda *args: create(*args, dtype="f4"),
    "grid": lambda *args: create(*args, chunks=(4,)),
    "codec": lambda *args: create(*args, compressors=None),
    "version": lambda store, path, version: create(store, path, 5 - version),
    "the same": create,
    "fill": patched(fill_value=9),
    "shrink": lambda store, path, _: zarr.open_array(store, path=path).resize((4,)),
    "remove": remove,
}
HARMLESS = {
    "grow": lambda store, path, _: zarr.open_array(store, path=path).resize((12,)),
    "attributes": lambda store, path, _: zarr.open_array(store, path=path).attrs.update(a=1),
    "chunk": lambda store, path, _: write(store, path, at=2),
}


@pytest.fixture
def sides(reopen, tmp_path):
    """sides(HOW, SET_UP, **options): two writers, and a function that joins their work."""
    local = []

    def make(how, set_up, **options):
        def opener(**more):
            if how != "merge":
                return reopen(writable=True, **options)
            local.append(got.open_store(location, Options(writable=True, **more)))
            return local[-1]

        if how == "merge":
            got.create(location := str(tmp_path / f"{len(local)}.got"), Options())
        first = Side(opener())
        set_up(first.zarr)
        first.committer.commit()
        if how == "merge":
            first.store.add_branch("other", first.store.head)
        second = Side(opener(branch="other"))

        def join(strategy=None):
            first.committer.commit()
            if how == "seen":
                second.committer.refresh()
            second.committer.commit()
            if how == "merge":
                return merge(first.store, "other", strategy).clashes
            first.committer.refresh()
            return [name for name in second.store.branches() if "conflict" in name]

        return first, second, join

    yield make
    for each in local:
        each.close()


def one_array(path, version):
    def set_up(store):
        create(store, path, version)[:2] = [1, 2]
        consolidate(store, path)

    return set_up


def consolidate(store, path):
    if path:
        zarr.consolidate_metadata(store)


def clashing_cases():
    """A sample of every change, in every way that two sides can meet."""
    rng = random.Random(0)
    ways = [("merge", each) for each in (None, "ours", "theirs", "keep-both")]
    ways += [(how, each) for how in ("unseen", "seen") for each in ("branch", "keep-both")]
    cases = [
        (change, *way, version, path, chunks_first)
        for change in REDEFINITIONS
        for way in ways
        for version in (2, 3)
        for path in ("", "g/x")
        for chunks_first in (False, True)
        if not (change == "version" and path)
    ]
    rng.shuffle(cases)
    return [*cases[:60], *(pytest.param(*each, marks=pytest.mark.soak) for each in cases[60:240])]


@pytest.mark.parametrize(
    ("change", "how", "strategy", "version", "path", "chunks_first"), clashing_cases()
)
def test_chunks_never_land_under_other_metadata(
    sides, change, how, strategy, version, path, chunks_first
):
    options = {} if how == "merge" else {"on_conflict": strategy}
    first, second, join = sides(how, one_array(path, version), **options)
    writer, changer = (first, second) if chunks_first else (second, first)
    write(writer.zarr, path)
    REDEFINITIONS[change](changer.zarr, path, version)
    consolidate(changer.zarr, path)
    earlier, later = state(first.zarr, path), state(second.zarr, path)
    clashes = join(strategy)
    result = readable(first.store.head)
    assert state(result, path) == (later if strategy in ("theirs", "keep-both") else earlier)
    kept = [earlier] if strategy == "keep-both" and earlier else []
    assert states_beside(result, path) == kept
    assert len(clashes) == (how == "merge" or strategy == "branch")
    if strategy == "branch":
        branch = readable(second.store.head)
        assert state(branch, path) == later
        assert merge(first.store, clashes[0]).clashes
    for each in [result, *([branch] if strategy == "branch" else [])] if path else ():
        assert_consolidated_is_true(each)


@formats
@pytest.mark.parametrize("how", ["merge", "unseen", "seen"])
@pytest.mark.parametrize("change", HARMLESS)
def test_growth_and_attributes_do_not_clash_with_chunks(sides, how, change, version):
    path, chunks_first = ("", True) if version == 2 else ("g/x", False)
    first, second, join = sides(how, one_array(path, version))
    one_array(path, version)(serial := MemoryStore())
    for step, side in zip(
        (write, HARMLESS[change]), (first, second)[:: chunks_first or -1], strict=True
    ):
        step(side.zarr, path, version)
        step(serial, path, version)
    assert not join()
    assert state(readable(first.store.head), path) == state(serial, path)


@formats
@pytest.mark.parametrize("opens_again", [False, True])
def test_chunks_for_an_array_that_was_opened_before_it_changed_clash(sides, version, opens_again):
    first, second, _ = sides("seen", one_array("x", version), on_conflict="keep-both")
    array = zarr.open_array(second.zarr, path="x")
    array[2:4] = [3, 4]
    second.committer.commit()
    first.committer.refresh()
    create(first.zarr, "x", version, dtype="f4")
    first.committer.commit()
    second.committer.refresh()
    (zarr.open_array(second.zarr, path="x") if opens_again else array)[4:6] = [5, 6]
    second.committer.commit()
    result = readable(second.store.head)
    assert state(result, "x")[3] == [*([0] * 4 if opens_again else [1, 2, 3, 4]), 5, 6, 0, 0]
    assert states_beside(result, "x") == ([] if opens_again else [state(first.zarr, "x")])


@formats
def test_a_document_written_again_during_its_merge_keeps_the_others_part(
    sides, version, monkeypatch
):
    def set_up(store):
        for group in ("air", "ocean"):
            day(store, group, 0, version)

    first, second, _ = sides("unseen", set_up)
    day(first.zarr, "air", 1, version)
    first.committer.commit()
    day(second.zarr, "ocean", 1, version)
    commit = second.store.commit
    with monkeypatch.context() as patch:
        patch.setattr(
            second.store,
            "commit",
            lambda *args: (day(second.zarr, "ocean", 2, version), commit(*args)),
        )
        second.committer.commit()
    second.committer.commit()
    result = readable(reopened(first).head)
    assert [days(result, group) for group in ("air", "ocean")] == [[0, 1], [0, 1, 2]]


@pytest.mark.parametrize("at", [0, 4])
@pytest.mark.parametrize("change", ["remove", "the same"])
def test_an_array_does_not_go_with_chunks_that_came_after_it_was_removed(sides, change, at):
    first, second, join = sides("seen", one_array("x", 3), on_conflict="keep-both")
    zarr.open_array(first.zarr, path="x")[at] = 7
    REDEFINITIONS[change](second.zarr, "x", 3)
    earlier, later = state(first.zarr, "x"), state(second.zarr, "x")
    join()
    result = readable(first.store.head)
    assert (state(result, "x"), states_beside(result, "x")) == (later, [earlier])


def test_a_commit_that_is_refused_names_the_chunks(sides):
    first, second, _ = sides("unseen", one_array("x", 3))
    create(first.zarr, "x", 3, dtype="f4")
    first.committer.commit()
    with pytest.raises(Clashed, match="'x/c/2'"):
        second.store.commit([new_file(b"x/c/2", b"chunk")], lambda: None, "raise")
    assert state(readable(reopened(first).head), "x")[3] == [0] * 8


def reopened(side):
    side.store.refresh()
    return side.store


def test_our_own_new_array_is_no_clash_with_chunks_written_during_its_commit(sides, monkeypatch):
    side, _, _ = sides("seen", one_array("x", 3))
    commit = side.store.commit
    create(side.zarr, "x", 3, dtype="f4")
    with monkeypatch.context() as patch:
        patch.setattr(side.store, "commit", lambda *args: (write(side.zarr, "x"), commit(*args)))
        side.committer.commit()
    side.committer.commit()
    assert list(side.store.branches()) == ["main"]
    assert state(readable(side.store.head), "x")[3] == [0, 0, 0, 0, 5, 6, 0, 0]


def day(store, group, number, version):
    data = xr.Dataset({"t": ("time", [float(number)])}, {"time": [number]})
    data.to_zarr(store, group=group, zarr_format=version, append_dim="time" if number else None)


def days(store, group):
    return xr.open_zarr(store, group=group, chunks=None, consolidated=True).t.values.tolist()


@formats
@pytest.mark.parametrize("how", ["merge", "unseen", "seen"])
def test_xarray_appends_to_different_groups_and_makes_the_same_parent(sides, how, version):
    def set_up(store):
        for group in ("air", "ocean"):
            day(store, group, 0, version)

    first, second, join = sides(how, set_up)
    for side, group in ((first, "air"), (second, "ocean")):
        day(side.zarr, group, 1, version)
        day(side.zarr, f"new/{group}", 0, version)
    assert not join()
    for store in (readable(first.store.head), *(() if how == "merge" else (second.zarr,))):
        found = [days(store, group) for group in ("air", "ocean", "new/air", "new/ocean")]
        assert found == [[0, 1], [0, 1], [0], [0]]
        assert_consolidated_is_true(store)


@formats
def test_a_mount_shows_a_merged_document_of_the_size_that_it_wrote(s3, mount, tmp_path, version):
    env = [os.environ | {"XDG_CACHE_HOME": str(tmp_path / name)} for name in "ab"]
    first = mount(s3.url("store"), "--create", env=env[0])
    for group in ("air", "ocean"):
        day(first / "z", group, 0, version)
    fusefs("commit", first / "", env=env[0])
    second = mount(s3.url("store"), "--staleness", "0", env=env[1])
    day(second / "z", "ocean", 1, version)
    day(first / "z", "air", 1, version)
    for each, variables in zip((first, second), env, strict=True):
        fusefs("commit", each / "", env=variables)
    assert "conflict" not in fusefs("branch", s3.url("store")).stdout
    assert [days(second / "z", group) for group in ("air", "ocean")] == [[0, 1], [0, 1]]


def test_files_that_only_look_like_chunks_or_documents_merge_as_any_other(sides):
    first, second, join = sides("merge", lambda _: None)
    put(first.store, {b"d/zarr.json": b"[", b"d/1": b"a", b"e/.zarray": b'{"shape": 1}'})
    put(second.store, {b"d/zarr.json": b"\xff", b"d/2": b"b", b"e/0": b"c"})
    assert [each.path for each in join("ours")] == [b"d/zarr.json"]
    assert {b"d/1", b"d/2", b"e/0"} < contents(first.store.head).keys()


@pytest.mark.parametrize("how", ["merge", "unseen", "seen"])
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.soak) for n in range(4, 20))]
)
def test_each_array_is_one_sides_or_both_changes_in_turn(sides, how, seed):
    rng, version, paths = random.Random(seed), 2 + seed % 2, ["a", "g/b", "g/h/c", "k/d"]
    steps = {name: step for name, step in REDEFINITIONS.items() if name != "version"} | HARMLESS

    def consolidate_all(store):
        for group in ("g", ""):
            zarr.consolidate_metadata(store, path=group)

    def set_up(store):
        for path in paths:
            create(store, path, version)[:2] = [1, 2]
        consolidate_all(store)

    first, second, join = sides(how, set_up, on_conflict="keep-both")
    set_up(serial := MemoryStore())
    clashing = []
    for path in paths:
        one, other = rng.sample([first, second], 2)
        steps[name := rng.choice(list(steps))](one.zarr, path, version)
        steps[name](serial, path, version)
        if rng.random() < 0.6:
            write(other.zarr, path)
            write(serial, path) if name in HARMLESS else clashing.append(path)
    expected = {path: (state(serial, path), []) for path in paths}
    for path in clashing:
        expected[path] = state(second.zarr, path), list(filter(None, [state(first.zarr, path)]))
    for side in (first, second):
        consolidate_all(side.zarr)
    clashes = join("keep-both")
    assert [each.path.decode() for each in clashes] == (clashing if how == "merge" else [])
    result = readable(first.store.head)
    assert {x: (state(result, x), states_beside(result, x)) for x in paths} == expected
    for group in ("", "g"):
        assert_consolidated_is_true(result, group)
