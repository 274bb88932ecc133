"""Random calls: fsspec against `LocalFileSystem`, and each face against a dictionary."""

import os
import pickle
import random
import shutil
import stat
import traceback
from contextlib import nullcontext, suppress
from pathlib import Path

import pytest
from fsspec.implementations.local import LocalFileSystem

import fusefs
from backends import formats
from backends.store import Options
from fusefs.api import values
from fusefs.fsspec import FusefsFileSystem
from fusefs.zarr import ZarrStore
from tests.fusefs.api.test_transaction_costs import assert_sound
from tests.fusefs.api.test_transactions import committed, fill, put
from tests.mounting import fusefs as command

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def seeds(quick, long, also_quick=()):
    soaked = (n for n in range(quick, long) if n not in also_quick)
    return [*range(quick), *also_quick, *(pytest.param(n, marks=pytest.mark.soak) for n in soaked)]


class GiveUp(Exception):
    pass


class Local(LocalFileSystem):
    def symlink(self, src, dst):
        """A store has no absolute paths."""
        self.makedirs(self._parent(dst), exist_ok=True)
        os.symlink(os.path.relpath(src, os.path.realpath(self._parent(dst))), dst)

    def mv(self, path1, path2):
        """shutil refuses to move onto a name in a folder, but overlooks a dangling symlink."""
        place = os.path.join(path2, os.path.basename(path1))
        if path1 != path2 and os.path.islink(place) and not os.path.exists(place):
            raise FileExistsError(place)
        super().mv(path1, path2)


def host_tree(top, has_modes):
    found = {}
    for directory, folders, files in os.walk(top):
        for path in (os.path.join(directory, name) for name in folders + files):
            status = os.lstat(path)
            data = os.readlink(path).encode() if stat.S_ISLNK(status.st_mode) else None
            if stat.S_ISREG(status.st_mode):
                with open(path, "rb") as file:
                    data = file.read()
            links = status.st_nlink if has_modes and stat.S_ISREG(status.st_mode) else 1
            mode = status.st_mode if has_modes else stat.S_IFMT(status.st_mode)
            found[os.path.relpath(path, top).encode()] = mode, links, data
    return found


def stored_tree(location, has_modes):
    with formats.open_store(location, Options()) as store:
        return {
            path: (
                info.mode if has_modes else stat.S_IFMT(info.mode),
                info.nlink if has_modes else 1,
                b"".join(store.head.open(path).blocks()) if info.is_file else info.target or None,
            )
            for path, info in store.head.walk()
        }


def random_call(rng):
    """A function of a file system, and of the spelling of its paths."""
    one, two = ("/".join(rng.choices("abc", k=rng.choice((1, 1, 2, 2, 3)))) for _ in range(2))
    data, mode = rng.randbytes(rng.choice((0, 3, 3, 70_000))), rng.choice(("wb", "ab", "ab", "xb"))

    def write(fs, at):
        with fs.open(at(one), mode) as file:
            file.write(data)

    def names(fs, at):
        listed = fs.ls(at(one), detail=True)
        return sorted((x["name"].removeprefix(at("")), x["type"], x["islink"]) for x in listed)

    calls = {
        "write": write,
        "write again": write,
        "pipe": lambda fs, at: fs.pipe_file(at(one), data),
        "makedirs": lambda fs, at: fs.makedirs(at(one), exist_ok=mode == "ab"),
        "symlink": lambda fs, at: fs.symlink(at(two), at(one)),
        "mv": lambda fs, at: fs.mv(at(one), at(two)),
        "mv again": lambda fs, at: fs.mv(at(one[0]), at(two)),
        "cp": lambda fs, at: fs.exists(at(one)) and fs.cp_file(at(one), at(two)),
        "rm": lambda fs, at: fs.rm(at(one), recursive=mode != "wb"),
        "rmdir": lambda fs, at: fs.rmdir(at(one)),
        "chmod": lambda fs, at: fs.chmod(at(one), 0o750),
        "cat": lambda fs, at: fs.cat_file(at(one), 1),
        "ls": names,
        "is": lambda fs, at: [x(at(one)) for x in (fs.exists, fs.isfile, fs.isdir, fs.islink)],
    }
    name = rng.choice(list(calls))
    return (name, one, two, mode), calls[name]


def outcome(call, fs, at):
    try:
        result = call(fs, at)
    except (OSError, ValueError) as error:
        return "same file" if isinstance(error, shutil.SameFileError) else "refused"
    return result if isinstance(result, bytes | list) else None


@pytest.mark.parametrize("suffix", ["got", "zip", "zarr"])
@pytest.mark.parametrize("seed", seeds(8, 150, also_quick=[107]))
def test_fsspec_makes_the_tree_that_the_local_file_system_does(tmp_path, suffix, seed):
    rng, top, location = random.Random(seed), tmp_path / "host", str(tmp_path / f"s.{suffix}")
    (top / "a").mkdir(parents=True)
    (top / "a/b").write_bytes(b"first")
    (top / "a/c").symlink_to("b")
    if suffix == "got":
        os.link(top / "a/b", top / "b")
    command("copy", shutil.make_archive(top, "tar", top), location)
    ours, local = FusefsFileSystem(location), Local(auto_mkdir=True)

    def saved(name):
        shutil.rmtree(tmp_path / name, ignore_errors=True)
        copy_tree(top, tmp_path / name)
        return lambda: (shutil.rmtree(top), os.rename(tmp_path / name, top))

    def step():
        (what, call), undo = random_call(rng), saved("before the call")
        ways = (top / path[:end] for path in what[1:3] for end in (1, 3, 5))
        if not all(Path(os.path.realpath(each)).is_relative_to(top) for each in ways):
            return  # a symlink that has been moved leads out of the store
        expected = outcome(call, local, lambda path: f"{top}/{path}")
        if expected in ("refused", "same file"):
            undo()  # the parents that it has made on the way
        if expected != "same file":
            assert outcome(call, ours, str) == expected, what

    for _ in range(12):
        if rng.random() < 0.5:
            for _ in range(3):
                step()
        else:
            undo, before = saved("before the transaction"), stored_tree(location, False)
            try:
                with ours.transaction:
                    for _ in range(rng.choice((2, 10))):
                        with ours.transaction if rng.random() < 0.2 else nullcontext():
                            step()
                    assert stored_tree(location, False) == before
                    if rng.random() < 0.3:
                        raise GiveUp
            except GiveUp:
                undo()
        assert stored_tree(location, suffix == "got") == host_tree(top, suffix == "got")
    assert_sound(location)


def copy_tree(source, target):
    """With its hard links."""
    first = {}

    def copy(one, other):
        made = first.setdefault(os.stat(one).st_ino, other)
        return shutil.copy2(one, other) if made == other else os.link(made, other)

    shutil.copytree(source, target, symlinks=True, copy_function=copy)


class KeyValue:
    def open(self, location):
        return fusefs.open(location, "r+")

    def block(self, store):
        return store

    def set(self, store, key, value):
        store.set(key, value)

    def delete(self, store, key):
        store.delete(key)

    def all(self, store):
        return {key: store.get(key) for key in store.list()}


class Zarr(KeyValue):
    def open(self, location):
        return ZarrStore(location, "r+")

    set = staticmethod(put)

    def delete(self, store, key):
        store.delete_sync(key)

    def all(self, store):  # without zarr's event loop, which is slow to start in each child
        keys = store._ask(b"", lambda keys: keys.list_prefix(b""))
        return {key.decode(): store.get_sync(key.decode()).to_bytes() for key in keys}


class Files(KeyValue):
    def open(self, location):
        return FusefsFileSystem(location)

    def block(self, store):
        return store.transaction

    def set(self, store, key, value):
        store.pipe_file(key, value)

    def delete(self, store, key):
        store.rm(key, recursive=True)

    def all(self, store):
        return {key: store.cat_file(key) for key in store.find("")}


def in_child(call):
    """True if the call has returned there, False if it has raised `StoreError`."""
    if not (pid := os.fork()):
        try:
            call()
            os._exit(0)
        except fusefs.StoreError:
            os._exit(3)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert code in (0, 3)
    return code == 0


@pytest.mark.parametrize("face", [KeyValue(), Zarr(), Files()], ids=lambda x: type(x).__name__)
@pytest.mark.parametrize("suffix", ["got", "zip"])
@pytest.mark.parametrize("seed", seeds(4, 60))
def test_a_face_holds_what_a_dictionary_does(tmp_path, monkeypatch, face, suffix, seed):
    monkeypatch.setattr(values, "HELD_MAX", 50)
    rng, model = random.Random(seed), {"a/1": b"old"}
    location, is_files = fill(str(tmp_path / f"s.{suffix}"), model), isinstance(face, Files)

    def step(store, is_in_block):
        key = rng.choice(["a/1", "a/2", "a/b/1", "c/1", "d"])
        value, top = rng.randbytes(rng.choice((0, 9, 20_000, 150_000))), key[: rng.choice((1, 3))]
        gone = [each for each in model if f"{each}/".startswith(f"{top}/")]
        removes, expected, sent = gone and rng.random() < 0.3, dict(model), None

        def act(store):
            with suppress(fusefs.StoreError) if suffix == "zip" or is_files else nullcontext():
                assert face.all(store) == expected
            face.delete(store, top) if removes else face.set(store, key, value)

        how = rng.choice(["here", "here", "here", "copy", "fork", "copy in a fork"])
        if "copy" in how:
            sent = pickle.dumps(store)

        def call():
            act(pickle.loads(sent) if sent else store)

        if "fork" not in how:
            call()
        elif not in_child(call):
            assert is_in_block if is_files else suffix == "zip"
            return
        for each in gone if removes else ():
            del model[each]
        model.update({} if removes else {key: value})
        assert face.all(store) == model

    for _ in range(5):
        store, last, is_in_block = face.open(location), dict(model), rng.random() < 0.7
        try:
            with face.block(store) if is_in_block else nullcontext():
                for _ in range(rng.choice((1, 4, 8))):
                    step(store, is_in_block)
                    if not is_files and rng.random() < 0.2:
                        assert store.commit() == store.log()[0].id
                        last = dict(model)
                    elif is_in_block and not is_files and rng.random() < 0.1:
                        store.abort()
                        model = dict(last)
                    assert not is_in_block or committed(location) == last
                if is_in_block and rng.random() < 0.4:
                    raise GiveUp
        except GiveUp:
            model = last
        if not is_files:
            store.close()
        assert committed(location) == model
    assert_sound(location)
