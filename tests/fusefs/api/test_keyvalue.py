import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fusefs
from backends import formats
from backends.store import Options
from tests.mounting import FORMATS, SUFFIXES, WITH_HISTORY, run
from tests.trees import commit, folder_contents, new_symlink

FILES = {"a/b/c": b"abc", "a/b.x": b"", "a/d": b"0123456789", "top": b"t"}


def filled(tmp_path, format):
    path = tmp_path / f"s{SUFFIXES[format]}"
    with fusefs.open(path, "w+") as store:
        for key, value in FILES.items():
            store.set(key, value)
    return path


@pytest.fixture(params=FORMATS)
def path(request, tmp_path):
    return filled(tmp_path, request.param)


def everything(path, **options):
    with fusefs.open(path, **options) as store:
        return {key: store.get(key) for key in store.list()}


def test_values_and_ranges_come_back(path):
    assert everything(path) == FILES
    with fusefs.open(path) as store:
        for start, stop in [(2, 5), (-3, None), (None, 4), (8, 99), (50, 60), (5, 2)]:
            assert store.get("a/d", start, stop) == FILES["a/d"][start:stop]
        assert "top" in store
        assert "a" not in store


def test_listings_follow_directories_and_not_spelling(path):
    with fusefs.open(path) as store:
        assert set(store.list_prefix("a/b")) == set(store.list_prefix("a/b/")) == {"a/b/c"}
        assert list(store.list_prefix("to")) == list(store.list_prefix("top")) == []
        assert store.list_dir("a") == ({"a/b.x", "a/d"}, {"a/b"})
        assert store.list_dir("") == ({"top"}, {"a"})
        assert store.list_dir("none/") == (set(), set())


def test_delete_takes_a_file_or_a_directory(path):
    with fusefs.open(path, "r+") as store:
        store.delete("a/b")
        store.delete("top")
        for key in ("top", "a/b/c", "a/d/below"):
            with pytest.raises(KeyError):
                store.get(key)
            with pytest.raises(KeyError):
                store.delete(key)
    assert set(everything(path)) == {"a/b.x", "a/d"}


def test_an_exception_drops_what_was_not_committed(path):
    with pytest.raises(ZeroDivisionError), fusefs.open(path, "r+") as store:
        store.set("kept", b"1")
        store.commit()
        store.set("dropped", b"2")
        store.delete("a")
        raise ZeroDivisionError
    assert everything(path) == FILES | {"kept": b"1"}
    with pytest.raises(ValueError, match="closed"):
        store.get("kept")


def test_a_listing_outlives_its_store(path):
    with fusefs.open(path) as store:
        keys = store.list()
    assert sorted(keys) == sorted(FILES)


def test_a_forked_child_reads_and_writes_or_is_told_why_not(path):
    script = """if True:
        import os, sys, fusefs, pytest
        with fusefs.open(sys.argv[1], "r+") as store:
            store.set("new", b"parent")
            if not os.fork():
                assert store.get("top") == b"t"
                refused = [(store.commit,), (store.snapshot, "name"), (store.abort,)]
                if sys.argv[1].endswith(".got"):
                    store.set("new", store.get("new") + b" and child")
                else:
                    refused += [(store.set, "new", b""), (store.delete, "top"), (store.get, "new")]
                for call, *arguments in refused:
                    with pytest.raises(fusefs.StoreError, match="forked"):
                        call(*arguments)
                sys.exit()
            assert os.wait()[1] == 0
    """
    run(sys.executable, "-c", script, path)
    new = b"parent and child" if path.suffix == ".got" else b"parent"
    assert everything(path) == FILES | {"new": new}


def test_a_refused_call_changes_nothing(path):
    with fusefs.open(path, "r+") as store:
        for key in ("", "/a", "a//b", "a/", "../x", "a/../top", "a\0", ".", "x" * 256):
            for call in (store.get, store.delete, lambda key: store.set(key, b"")):
                with pytest.raises(ValueError, match="not a key"):
                    call(key)
        with pytest.raises(IsADirectoryError):
            store.set("a", b"")
        with pytest.raises(NotADirectoryError):
            store.set("top/x/y", b"")
        with pytest.raises(TypeError):
            store.set("top", "text")
    with fusefs.open(path) as store, pytest.raises(fusefs.StoreError, match="read-only"):
        store.set("top", b"")
    assert everything(path) == FILES


def test_symlinks_resolve_inside_the_store_and_never_outside(path, tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/secret").write_bytes(b"secret")
    links = {
        b"in": b"a/b",
        b"up": b"../outside",
        b"abs": bytes(tmp_path / "outside"),
        b"loop": b"loop",
    }
    with formats.open_store(str(path), Options(writable=True)) as store:
        commit(store, *(new_symlink(name, target) for name, target in sorted(links.items())))
    with fusefs.open(path, "r+") as store:
        assert store.get("in/c") == b"abc"
        assert set(store.list()) == set(FILES)
        for link in ("up", "abs", "loop"):
            assert list(store.list_prefix(link)) == []
            with pytest.raises(KeyError):
                store.get(f"{link}/secret")
            with pytest.raises(ValueError, match="symlink"):
                store.set(f"{link}/secret", b"")
            store.delete(link)
    assert folder_contents(tmp_path / "outside") == {b"secret": b"secret"}


def test_threads_share_a_store(path):
    with fusefs.open(path, "r+") as store:

        def work(number):
            store.set(f"t/{number % 5}/{number}", b"%d" % number)
            store.set("same", bytes([number]) * 1000)
            if number % 40 == 0:
                store.commit()
            assert len(set(store.get("same"))) == 1
            return store.get(f"t/{number % 5}/{number}")

        with ThreadPoolExecutor(6) as pool:
            assert list(pool.map(work, range(200))) == [b"%d" % n for n in range(200)]
    assert len(everything(path)) == len(FILES) + 201


@pytest.mark.parametrize("format", WITH_HISTORY)
def test_w_starts_empty_and_keeps_snapshots(format, tmp_path):
    path = filled(tmp_path, format)
    with fusefs.open(path, "r+") as store:
        root_id = store.snapshot("full")
    with fusefs.open(path, "w") as store:
        store.set("new", np.arange(6, dtype="u1").reshape(2, 3).T)
    assert everything(path) == {"new": bytes([0, 3, 1, 4, 2, 5])}
    assert everything(path, at="full") == everything(path, at=root_id) == FILES


@pytest.mark.parametrize("format", ["dir", "bcolz"])
def test_w_refuses_a_folder_that_is_not_empty(format, tmp_path):
    path = filled(tmp_path, format)
    with pytest.raises(fusefs.StoreError, match="not empty"):
        fusefs.open(path, "w")
    assert everything(path, mode="r+") == FILES


def test_a_dir_store_holds_the_keys_as_paths_and_nothing_else(tmp_path):
    found = folder_contents(filled(tmp_path, "dir"))
    assert found == {os.fsencode(key): value for key, value in FILES.items()} | {
        b"a": None,
        b"a/b": None,
    }


def test_bad_arguments_make_no_store(tmp_path):
    for mode in ("r", "r+"):
        with pytest.raises(fusefs.StoreError, match="does not exist"):
            fusefs.open(tmp_path / "s", mode)
    for options in ({"mode": "x"}, {"mode": "w", "at": "v1"}):
        with pytest.raises(ValueError, match="mode"):
            fusefs.open(tmp_path / "s", **options)
    assert os.listdir(tmp_path) == []
