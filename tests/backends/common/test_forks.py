"""Each scene has a process of its own, which has used only what the scene says."""

import subprocess
import sys
import zipfile

import pytest

from backends import formats
from backends.store import Options
from tests.backends.zip.archives import noise, zipped
from tests.trees import put, read

PRELUDE = """
import atexit, gc, os, signal, sys, threading

def opened(**options):
    from backends import formats, store
    return formats.open_store(sys.argv[1], store.Options(**options))

def in_child(work):
    if not (child := os.fork()):
        signal.alarm(30)
        try:
            print(work(), flush=True)
        except Exception as error:
            print(type(error).__name__, "spawn" in str(error), flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
"""
DATA = noise(6 << 20)


def play(scene, location):
    command = [sys.executable, "-c", PRELUDE + scene, str(location)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def filled(location):
    formats.create(location, Options())
    with formats.open_store(location, Options(writable=True)) as store:
        put(store, {b"f": DATA})
    return location


@pytest.mark.parametrize("name", ["a.zip", "a.got", "a.sqlite", "a.zarr"])
def test_a_child_reads_on_while_its_parents_threads_were_reading(tmp_path, name):
    path = str(tmp_path / name)
    zipped(path, {"f": DATA}, zipfile.ZIP_DEFLATED) if name == "a.zip" else filled(path)
    scene = """
from zlib import crc32
store = opened()
def checksum():
    store.refresh()
    reader = store.head.open(b"f")
    return crc32(b"".join(reader.read(at, 1 << 17) for at in range(0, reader.size, 1 << 17)))
def read_on():
    while not stop:
        checksum()
print(checksum(), flush=True)
stop = False
threading.Thread(target=read_on).start()
try:
    for _ in range(12):
        in_child(checksum)
finally:
    stop = True
"""
    assert play(scene, path) == [str(zipfile.crc32(DATA))] * 13


def test_a_child_is_told_to_spawn_and_its_parent_goes_on(s3):
    scene = """
store = opened(writable=True)
def drop():
    global store
    store.close()
    store = None
    return gc.collect() >= 0
in_child(store.refresh)
in_child(opened)
in_child(lambda: in_child(opened))
in_child(drop)
store.refresh()
print(len(store.head.open(b"f").read(0, 1 << 30)))
store.close()
"""
    refused = ["StoreError True"] * 3
    assert play(scene, filled(s3.url("s"))) == [*refused, "None", "True", str(len(DATA))]


@pytest.mark.parametrize("first", ["", "import backends.got"], ids=["imported late", "early"])
def test_the_programs_own_use_of_obstore_counts(s3, first):
    scene = f"""
{first}
import obstore.store
obstore.store.from_url(sys.argv[1]).head("refs")
in_child(opened)
"""
    assert play(scene, filled(s3.url("s"))) == ["StoreError True"]


def test_a_child_reaches_a_bucket_if_its_parent_has_not(s3):
    scene = "import backends.common.remote.bucket\nin_child(lambda: opened().head.stat(b'f').size)"
    assert play(scene, filled(s3.url("s"))) == [str(len(DATA))]


def test_a_commit_to_a_bucket_at_exit_needs_no_new_thread(s3):
    scene = """
from tests.trees import put
store = opened(writable=True)
def last():
    threading.Thread.start = None
    put(store, {b"g": bytes(range(256)) * 9999, b"h": os.urandom(20 << 20)})
    store.close()
atexit.register(last)
"""
    play(scene, location := filled(s3.url("s")))
    with formats.open_store(location, Options()) as store:
        assert read(store.head, b"g") == bytes(range(256)) * 9999
        assert len(read(store.head, b"h")) == 20 << 20
