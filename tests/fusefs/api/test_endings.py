"""The one rule for when changes are committed: blocks, `close`, exits and signals."""

import errno
import os
import pickle
import signal
import sys
from unittest.mock import ANY

import pytest
import zarr

import fusefs
from fusefs.api import handle
from fusefs.fsspec import FusefsFileSystem
from fusefs.zarr import ZarrStore
from tests.fusefs.api.test_transactions import OLD, committed, fill, guest_of, put, seen
from tests.mounting import run, wait_until

NEW = OLD | {"new": b"1"}
SCRIPT = """
import atexit, multiprocessing, os, shutil, signal, sys, threading, time, fusefs
path, LAST = sys.argv[1], []
atexit.register(lambda: [call() for call in LAST])  # which runs after the hook of fusefs
def keys(mode="r+", **options):
    store = fusefs.open(path, mode, **options)
    store.set("new", b"1")
    return store
def timed(mode="r+", **options):
    from fusefs.zarr import ZarrStore
    from zarr.core.buffer.cpu import Buffer
    store = ZarrStore(path, mode, **options)
    store.set_sync("new", Buffer.from_bytes(b"1"))
    return store
def text_file():
    from fusefs.fsspec import FusefsFileSystem
    file = FusefsFileSystem(path).open("new", "w")
    file.write("1")
    return file
def terminate():
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(60)
def in_thread(call):
    thread = threading.Thread(target=call)
    thread.start(), thread.join()
def in_worker(call):
    worker = multiprocessing.get_context("fork").Process(target=call)
    worker.start(), worker.join()
    sys.exit(worker.exitcode)
def replace_the_store():
    os.replace(shutil.copy(path, path + ".new"), path)
"""
TERM = -signal.SIGTERM


@pytest.fixture
def got(tmp_path):
    return fill(tmp_path / "s.got", OLD)


@pytest.mark.parametrize(
    ("code", "status", "expected"),
    [
        ("keys()", 0, NEW),
        ("keys().close(); 1 / 0", 1, NEW),
        ("keys(); 1 / 0", 1, OLD),
        ("keys(transaction=True)", 0, OLD),
        ("with keys(): sys.exit(0)", 0, NEW),
        ("with keys('w'): sys.exit(2)", 2, OLD),
        ("with keys('w'): terminate()", TERM, OLD),
        ("in_worker(keys)", 0, NEW),
        ("in_worker(lambda: (keys(), 1 / 0))", 1, OLD),
        ("in_worker(lambda: (keys(), terminate()))", 256 + TERM, NEW),
        ("s = fusefs.open(path, 'r+'); LAST.append(lambda: s.set('new', b'1'))", 0, NEW),
        ("file = text_file()", 0, NEW),
        ("file = text_file(); 1 / 0", 1, OLD),
        (
            "file = text_file(); fusefs.open(path, 'r+').set('new/1', b''); del file",
            1,
            OLD | {"new/1": b""},
        ),
        ("keys(transaction=False); 1 / 0", 1, NEW),
        ("with keys(transaction=False): 1 / 0", 1, NEW),
        ("timed(); terminate()", TERM, NEW),
        ("s = keys(transaction=False); s.commit(); terminate()", TERM, NEW),
        ("in_thread(lambda: keys(transaction=False)); terminate()", TERM, NEW),
        ("signal.signal(15, lambda *_: sys.exit(7)); keys(transaction=False); terminate()", 7, NEW),
        ("from fusefs.zarr import ZarrStore; ZarrStore(path, 'w'); 1 / 0", 1, OLD),
    ],
)
def test_how_a_script_ends_decides_what_is_stored(got, code, status, expected):
    done = run(sys.executable, "-c", SCRIPT + code, got, check=False)
    assert (done.returncode, committed(got)) == (status, expected), done.stderr
    if "transaction=True" in code:
        assert "never committed" in done.stderr


@pytest.mark.parametrize("start", ["job()", "in_worker(job)"])
@pytest.mark.parametrize("store", ["keys()", "keys(transaction=False)"])
def test_a_last_commit_that_fails_fails_the_process_and_saves_the_files(tmp_path, start, store):
    path = fill(tmp_path / "s.zip", OLD)
    job = (
        f"def job(): {store}; replace_the_store()\nown = open(path + '.txt', 'w')\nown.write('x')\n"
    )
    done = run(sys.executable, "-c", SCRIPT + job + start, path, check=False)
    assert (done.returncode, committed(path)) == (1, OLD)
    saved = committed(done.stderr.split("the changed files are in ")[1].strip())
    assert saved.pop(".fusefs-changes.json") and saved == {"new": b"1"}
    assert (tmp_path / "s.zip.txt").read_text() == "x"


def test_sigterm_has_its_default_action_unless_a_timer_needs_it(got):
    store = ZarrStore(got, "r+")
    assert callable(signal.getsignal(signal.SIGTERM))
    with store:
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    ZarrStore(got, "r+").close()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("suffix", ["got", "zip", "sqlite", "zarr"])
def test_an_inner_block_joins_the_outer(tmp_path, suffix):
    path = fill(tmp_path / f"s.{suffix}", OLD)

    def job():
        with outer:
            outer.set("one", b"1")
            outer.close()
        with ZarrStore(path, "r+") as inner:
            put(inner, "two", inner.get_sync("one").to_bytes())
        assert (outer.get("two"), committed(path)) == (b"1", OLD)

    with pytest.raises(ZeroDivisionError), fusefs.open(path, "r+") as outer:
        job()
        raise ZeroDivisionError
    with fusefs.open(path, "r+") as outer:
        job()
    assert committed(path) == OLD | {"one": b"1", "two": b"1"}


def test_half_of_an_inner_block_is_never_committed(got):
    with pytest.raises(fusefs.StoreError, match="inner"), fusefs.open(got, "r+") as outer:  # noqa: SIM117
        with pytest.raises(ZeroDivisionError), fusefs.open(got, "w"):
            raise ZeroDivisionError
    with fusefs.open(got, "r+") as outer:
        outer.set("new", b"1")
        with pytest.raises(KeyError), outer:
            outer.get("none")
    assert committed(got) == NEW


def test_a_block_goes_on_after_each_commit_and_so_do_its_copies(got):
    with pytest.raises(ZeroDivisionError), ZarrStore(got, "r+") as store:
        guest = guest_of(store)
        put(guest, "new", b"1")
        first = store.snapshot("v1")
        put(guest, "new", b"2")
        assert store.commit() not in ("", first)
        store.restore("v1")
        assert seen(guest) == NEW
        put(guest, "dropped", b"3")
        store.abort()
        assert seen(guest) == seen(store) == NEW
        put(guest, "dropped", b"3")
        raise ZeroDivisionError
    assert committed(got) == committed(got, at=first) == NEW
    for each in (store, guest):
        with pytest.raises(fusefs.StoreError, match="has ended"):
            put(each, "late", b"")


def test_a_commit_that_fails_can_be_tried_again_with_the_copies_writes(got, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    with ZarrStore(got, "r+") as store:
        put(guest := guest_of(store), "new", large := os.urandom(100_000))
        with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
            patch.setattr(store._session().store, "commit", full)
            store.commit()
        put(guest, "later", b"2")
    assert committed(got) == OLD | {"new": large, "later": b"2"}


def test_the_timer_commits_the_writes_of_copies_and_never_mode_w_alone(got, monkeypatch):
    monkeypatch.setattr(handle, "INTERVAL", 0.01)
    store = ZarrStore(got, "w")
    guest = guest_of(store)
    assert committed(got) == OLD
    for number in range(30):
        put(guest, f"k{number}", b"1")
    wait_until(lambda: len(committed(got)) == 30)
    store.close()


def test_a_store_that_the_program_has_let_go_of_is_committed_before_the_next_opens(got):
    for value in (b"0", b"1"):
        fusefs.open(got, "r+").set("new", value)
    assert committed(got) == NEW


@pytest.mark.parametrize("where", ["bucket", "got", "zip"])
def test_after_a_clash_under_the_timer_the_work_is_where_the_error_says(request, tmp_path, where):
    place = request.getfixturevalue("s3").url("s") if where == "bucket" else tmp_path / f"s.{where}"
    other = fusefs.open(fill(str(place), OLD), "r+")
    store = ZarrStore(place, "r+")
    with store._session().lock:  # which keeps the timer waiting
        put(store, "b", b"ours")
        put(store, "new", b"1")
        other.set("b", b"theirs")
        other._session().commit()
        other.close()
    wait_until(lambda: store._session().commit_unattended() or store._session().failure)
    with pytest.raises(fusefs.StoreError, match="has changed 'b'") as caught:
        put(store, "later", b"")
    store.close()
    assert committed(place) == OLD | {"b": b"theirs"}
    if where == "zip":
        saved = committed(str(caught.value).split(" are in ")[1])
        assert saved == {"b": b"ours", "new": b"1", ".fusefs-changes.json": ANY}
    else:
        branch = str(caught.value).split("'")[3]
        assert committed(place, branch=branch) == NEW | {"b": b"ours"}
        with fusefs.open(place, "r+") as keys:
            assert [each.path for each in keys.merge(branch, "theirs").clashes] == [b"b"]


@pytest.mark.parametrize("suffix", ["got", "zip", "sqlite", "zarr"])
def test_two_transactions_of_one_process_merge_or_clash(tmp_path, suffix):
    path = fill(tmp_path / f"s.{suffix}", OLD)
    one, two, three = stores = [fusefs.open(path, "r+") for _ in range(3)]
    for store, key in zip(stores, ("new/1", "new/2", "new/1"), strict=True):
        store.set(key, b"%d" % stores.index(store))
    three.set("other", b"")
    one.close(), two.close()
    with pytest.raises(fusefs.StoreError, match="has changed 'new/1'"):
        three.close()
    assert committed(path) == OLD | {"new/1": b"0", "new/2": b"1"}


@pytest.mark.parametrize("suffix", ["got", "zip"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("change", ["type", "shrink", "grow"])
def test_chunks_land_only_under_metadata_that_fits_them(tmp_path, suffix, order, change):
    with ZarrStore(path := tmp_path / f"s.{suffix}", "w") as store:
        zarr.create_array(store, name="x", shape=(4,), chunks=(2,), dtype="i4")
    chunks, metadata = stores = [ZarrStore(path, "r+", transaction=True) for _ in range(2)]
    zarr.open_array(chunks, path="x")[:] = 1
    if change == "type":
        zarr.create_array(metadata, name="x", shape=(4,), chunks=(2,), dtype="f4", overwrite=True)
    else:
        zarr.open_array(metadata, path="x").resize((2 if change == "shrink" else 6,))
    first, second = stores[::order]
    first.commit()
    if change == "grow":
        second.commit()
        assert zarr.open_array(ZarrStore(path), path="x")[:].tolist() == [1, 1, 1, 1, 0, 0]
    else:
        before = committed(path)
        with pytest.raises(fusefs.StoreError, match="'x"):
            second.commit()
        assert committed(path) == before


@pytest.mark.parametrize("transaction", [True, False])
@pytest.mark.parametrize("copy_of", [guest_of, lambda store: store])
def test_an_array_that_was_opened_before_it_was_made_anew_takes_no_chunks(
    got, transaction, copy_of
):
    store = ZarrStore(got, "w", transaction=transaction)
    zarr.create_array(store, name="x", shape=(2,), dtype="f4")
    store.commit()
    copy = copy_of(store)
    array = zarr.open_array(copy, path="x")
    with ZarrStore(got, "r+") as other:
        zarr.create_array(other, name="x", shape=(2,), dtype="i4", overwrite=True)
    store.snapshot("moved on")
    with pytest.raises(fusefs.StoreError, match=r"'x/zarr\.json'"):
        array[:] = 1
        store.commit()
    store.abort()
    assert zarr.open_array(ZarrStore(got), path="x")[:].tolist() == [0, 0]
    zarr.open_array(store, path="x")[:] = 1
    store.commit()
    assert zarr.open_array(ZarrStore(got), path="x")[:].tolist() == [1, 1]


@pytest.mark.parametrize("name", ["x.attrs.json", "sub/y.attrs.json"])
def test_attributes_that_a_dataset_would_not_take_are_refused(tmp_path, name):
    path = fill(tmp_path / "s.bcolz", {name: b'{"unit": "m"}'})
    with fusefs.open(path, "r+") as store:
        for write in (store.set, FusefsFileSystem(path).pipe):
            with pytest.raises(fusefs.StoreError, match="attributes"):
                write(name, b'{"unit": "km",}')
    assert committed(path) == {name: b'{"unit": "m"}'}


def test_no_pickle_token_or_json_holds_a_password(tmp_path, monkeypatch):
    path, options = tmp_path / "s.got", {"password": "correct-horse"}
    keys = fusefs.open(fill(path, OLD, **options), **options)
    files = FusefsFileSystem(path, None, None, "correct-horse")
    sent = pickle.dumps((keys, ZarrStore(path, **options), files))
    assert "correct-horse" not in f"{sent} {files.to_json()} {files.storage_options}"
    assert files.__dask_tokenize__() == FusefsFileSystem(path).__dask_tokenize__()
    assert pickle.loads(sent)[2].cat("b") == b"old"
    (tmp_path / "sent").write_bytes(pickle.dumps((keys, files)))
    worker = "import pickle; a, b = pickle.load(open('sent', 'rb')); print(a.get('b'), b.cat('b'))"
    assert "FUSEFS_PASSWORD" in run(sys.executable, "-c", worker, cwd=tmp_path, check=False).stderr
    monkeypatch.setenv("FUSEFS_PASSWORD", "correct-horse")
    assert run(sys.executable, "-c", worker, cwd=tmp_path).stdout == "b'old' b'old'\n"
    assert b"secret" not in pickle.dumps(FusefsFileSystem("http://u:secret@127.0.0.1/a.zip?secret"))
