"""Flux itself as the judge of what we write to disk."""

import os
import tarfile

import pytest

from backends import flux
from backends.store import Options
from tests.backends.flux.stores import Broker, needs_flux, opened, stored_object
from tests.contract import NOISE
from tests.mounting import fusefs, refusal
from tests.trees import contents, folder_contents, put

pytestmark = needs_flux

VALUES = {
    "empty": b"",
    "inline": b"x" * 54,
    "blob": b"x" * 55,
    "text": b"line\n" * 9999,
    "noise": NOISE[: 1 << 20],
    'größe "\\\x1f\x7f': b"1",
    "sub.Deep": b"2",
}


def test_flux_starts_on_a_store_that_we_wrote_to(tmp_path, mount):
    state = tmp_path / "state"
    with Broker(state) as broker:
        job = broker.flux("submit", "--wait", "echo", "hello")
        job_key = broker.flux("job", "id", "--to=kvs", job)
        for flags in ((), ("--read-only",)):
            assert "flux:" in refusal("mount", *flags, state, tmp_path / "refused")
    mounted = mount(state)
    assert b"hello" in (mounted / job_key.replace(".", "/") / "guest/output").read_bytes()
    ours = mounted / "ours"
    (ours / "sub").mkdir(parents=True)
    (ours / "void").mkdir()
    for key, data in VALUES.items():
        (ours / key.replace(".", "/")).write_bytes(data)
    (ours / "link").symlink_to("sub/Deep")
    (ours / "log").write_bytes(b"one")
    fusefs("snapshot", mounted, "kept")
    with open(ours / "log", "ab") as log:
        log.write(b"two")
    (mounted / "big.bin").write_bytes(NOISE)
    (mounted / "outside").symlink_to("/etc/a.b")
    expected = folder_contents(ours)
    mounted.unmount()

    with Broker(state) as broker:
        assert broker.get("big%2Ebin") == NOISE
        assert broker.get("ours.link") == b"2"
        assert job in broker.flux("jobs", "-a")
        for key, data in VALUES.items():
            assert broker.get(f"ours.{key}") == data
            broker.put(f"theirs.{key}", data)
        broker.flux("kvs", "mkdir", "theirs.void")
        broker.flux("kvs", "link", "ours.sub.Deep", "theirs.link")
        broker.put("theirs.log", b"one")
        broker.put("theirs.log", b"two", "--append")
        dirrefs = [broker.flux("kvs", "get", "--treeobj", key) for key in ("ours", "theirs")]
        assert dirrefs[0] == dirrefs[1]
        broker.flux("dump", tmp_path / "dump.tar")
        broker.flux("kvs", "put", "--sync", "x=1")
        broker.flux("fsck")
    with tarfile.open(tmp_path / "dump.tar") as dump:
        assert dump.extractfile("big%2Ebin").read() == NOISE
    fusefs("check", state)
    mounted.mount()
    assert folder_contents(mounted / "ours") == expected
    assert (mounted / ".snapshots/kept/ours/log").read_bytes() == b"one"
    mounted.unmount()

    # A dump and a restore are how Flux collects garbage.
    Broker(tmp_path / "restored", f"content.restore={tmp_path}/dump.tar").stop()
    restored = mount(tmp_path / "restored", "--read-only")
    assert (restored / "big.bin").read_bytes() == NOISE
    assert os.readlink(restored / "outside") == "/etc/a.b"


@pytest.mark.parametrize(
    ("name", "hash_name", "module"),
    [("content.sqlite", "sha256", "content-sqlite"), ("content.files", "sha1", "content-files")],
)
def test_flux_accepts_a_store_that_we_made(tmp_path, name, hash_name, module):
    state = tmp_path / "state"
    flux.create(str(state / name), Options(), hash_name)
    with opened(state, writable=True) as store:
        put(store, {b"d/f": NOISE, b"junk": NOISE[1:]})
        put(store, {b"junk": b""})
        store.add_snapshot("a")
        store.gc(0, lambda _: None)
    with Broker(state, f"content.hash={hash_name}", f"content.backing-module={module}") as broker:
        assert broker.get("d.f") == NOISE
        broker.put("d.g", NOISE)
        broker.flux("fsck")
    with opened(state) as store:
        assert contents(store.head)[b"d/g"] == NOISE
        assert len(stored_object(store, b"d/g")["data"]) == 1
