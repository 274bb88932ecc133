"""An encrypted store in a bucket, under kills, cut connections and damage."""

import itertools
import os
import random

import pytest

from backends import got
from backends.changes import Change
from backends.errors import Damaged, StoreError
from backends.store import Options
from tests.backends.got.corpus import ignore, noise
from tests.mounting import fusefs
from tests.trees import commit, contents, folder_contents, put, read

pytestmark = pytest.mark.usefixtures("encrypting")
OLD = {b"a": noise(200_000), b"b": b"small"}


@pytest.mark.parametrize("job", ["commit", "gc"])
def test_a_writer_that_loses_power_after_any_request_leaves_a_sound_store(
    s3, reopen, monkeypatch, job
):
    """A bucket stores each object whole or not at all, so these are all the states there are."""
    monkeypatch.setenv("FUSEFS_RETRY_SECONDS", "0")
    with reopen(writable=True) as store:
        put(store, OLD | {b"junk": noise(100_000, 1)})
        commit(store, Change(b"junk", None))
    start = {key: s3.get(key) for key in s3.sizes()}
    new, states = OLD | {b"c": noise(200_000, 2)} if job == "commit" else OLD, []
    for allowed in itertools.count():
        for key in s3.sizes():
            s3.delete(key)
        for key, data in start.items():
            s3.put(key, data)
        writes, is_done = itertools.count(), False
        with reopen(writable=True) as store:
            s3.fault = lambda request, writes=writes, allowed=allowed: (
                503 if request.method != "GET" and next(writes) >= allowed else None
            )
            try:
                put(store, new) if job == "commit" else store.gc(0, ignore)
                is_done = True
            except StoreError:
                pass
        s3.fault = None
        again = reopen()
        states.append(contents(again.head))
        assert again.traits.is_encrypted and list(again.check(False, ignore)) == []
        if is_done:
            break
    assert len(states) >= 3 and (states[0], states[-1]) == (OLD, new)
    assert all(each in (OLD, new) for each in states)


def test_a_killed_mount_comes_back_with_what_was_synced(s3, reopen, mount):
    expected = {}
    for name in (b"first", b"second"):
        mounted = mount(s3.url("store"))
        assert expected.items() <= folder_contents(mounted).items()
        expected[name] = noise(300_000, len(expected))
        with open(mounted / name.decode(), "wb", buffering=0) as file:
            file.write(expected[name])
            os.fsync(file.fileno())
        (mounted / "unsynced").write_bytes(noise(1 << 20))
        mounted.kill()
    assert expected.items() <= contents(reopen().head).items()
    fusefs("check", s3.url("store"))


def test_a_changed_byte_in_any_object_is_named_and_gives_no_wrong_byte(s3, reopen):
    files, rng, lost = OLD | {b"big": noise(5 << 20, 3)}, random.Random(0), set()
    with reopen(writable=True) as store:
        put(store, files)
    for key in sorted(s3.sizes().keys() - {"store/refs.spare"}):
        data = s3.get(key)
        at = rng.randrange(len(data))
        s3.put(key, data[:at] + bytes([data[at] ^ 0x80]) + data[at + 1 :])
        with got.open_store(s3.url("store"), Options()) as store:
            named = {each.path for each in store.check(False, ignore)}
        assert named, key
        tree = reopen().head
        for path, content in files.items():
            try:
                assert read(tree, path) == content
            except Damaged:
                assert path in named
                lost.add(path)
        s3.put(key, data)
    assert lost
