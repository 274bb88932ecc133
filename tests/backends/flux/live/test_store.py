"""A running instance, with Flux's own commands as the other writer."""

import errno
import json
import os
import subprocess

import pytest

from backends.changes import Change
from backends.errors import NotAStore, Refused
from backends.flux.live import client
from tests.backends.flux.stores import (
    Broker,
    flux_environment,
    needs_flux,
    opened,
    problems,
    treeobj,
)
from tests.contract import NOISE, StoreContract, moved
from tests.mounting import refusal, wait_until
from tests.trees import commit, contents, info, new_dir, new_file, put, read

pytestmark = needs_flux


class TestOwner(StoreContract):
    format = "flux"

    @pytest.fixture
    def store(self, broker, namespace):
        with opened(broker.location, writable=True) as store:
            yield store


class TestGuest(TestOwner):
    @pytest.fixture
    def store(self, broker, namespace, as_guest):
        with opened(broker.location, writable=True) as store:
            yield store

    def refuses_links(self, store):
        with pytest.raises(Refused, match="owner"):
            store.admit(b"link", info(0o120777))

    def test_files_directories_and_links_come_back(self, store):
        commit(store, new_file(b"big", NOISE), new_dir(b"d"), new_file(b"nothing", b""))
        self.holds(store, {b"big": NOISE, b"d": None, b"nothing": b""})
        self.refuses_links(store)

    def test_a_symlink_is_never_followed(self, store, broker):
        put(store, {b"d/f": b"1"})
        broker.flux("kvs", "link", "d", "link")
        store.refresh()
        assert store.head.stat(b"link").is_symlink
        assert store.head.stat(b"link/f") is None

    def test_the_primary_namespace_is_refused_clearly(self, broker, as_guest):
        with pytest.raises(Refused, match="--namespace"):
            opened(broker.location)


def test_keys_that_others_made_unseen_survive_our_commit(store, broker):
    put(store, {b"gone/sub/old": b"1", b"from/old": b"2"})
    broker.flux("kvs", "put", "top=t", "new.theirs=n", "gone.sub.theirs=g", "from.theirs=f")
    commit(
        store,
        Change(b"from", None),
        Change(b"gone", None),
        new_dir(b"new"),
        new_file(b"new/ours", b"o"),
        moved(store, b"from", b"to"),
    )
    assert {path: data for path, data in contents(store.head).items() if data} == {
        b"top": b"t",
        b"new/theirs": b"n",
        b"new/ours": b"o",
        b"gone/sub/theirs": b"g",
        b"to/old": b"2",
        b"to/theirs": b"f",
    }


@pytest.mark.parametrize("seen", [False, True])
@pytest.mark.parametrize("source", [b"file", b"folder"])
def test_a_directory_of_others_whose_name_we_take_is_set_aside(store, broker, source, seen):
    put(store, {b"file": b"1", b"folder/f": b"2"})
    broker.flux("kvs", "put", "taken.theirs=t")
    if seen:
        store.refresh()
    commit(store, Change(b"taken", store.head.stat(source), source, contested=seen))
    assert store.head.stat(b"taken") == store.head.stat(source)
    (aside,) = broker.keys(".") - {"file", "folder", "taken"}
    assert aside.startswith("taken-displaced-")
    assert broker.get(f"{aside}.theirs") == b"t"


def test_appends_from_both_sides_are_all_kept(broker, namespace, mount):
    broker.put("log", b"start\n")
    mounted, lines = mount(broker.location), [b"start"]
    with open(mounted / "log", "ab", buffering=0) as log:
        for index in range(4):
            lines += [b"ours %d" % index, b"theirs %d" % index]
            log.write(lines[-2] + b"\n")
            broker.put("log", lines[-1] + b"\n", "--append")
            os.fsync(log.fileno())
    assert sorted(broker.get("log").splitlines()) == sorted(lines)
    wait_until(lambda: (mounted / "log").read_bytes() == broker.get("log"))


def test_following_a_log_loads_only_what_is_new(store, broker, monkeypatch):
    put(store, {b"log": NOISE})
    old, head, loaded, real = store.head.open(b"log"), store.head, [], client.Client.exchange
    store.refresh()
    assert store.head is head

    def count(self, topic, payloads, take, *rest):
        def record(index, data):
            loaded.append(bytes(data))
            return take(index, data)

        return real(self, topic, payloads, record, *rest)

    monkeypatch.setattr(client.Client, "exchange", count)
    broker.put("log", b"more", "--append")
    store.refresh()
    new = store.head.open(b"log")
    assert new.extends(old)
    assert new.read(len(NOISE), 9) == b"more"
    assert sum(map(len, loaded)) < 2000


def test_a_long_key_is_changed_under_its_alias(store, broker):
    broker.put("d." + "k" * 300, b"old")
    store.refresh()
    ((name, _),) = store.head.list(b"d")
    commit(store, Change(b"d", None), moved(store, b"d", b"e"), new_file(b"e/" + name, b"new"))
    assert broker.keys("e") == {"k" * 300}
    assert broker.get("e." + "k" * 300) == b"new"


def test_another_namespace_is_followed_and_is_read_only(broker, namespace, mount):
    other = namespace + ".other"
    broker.flux("kvs", "namespace", "create", other)
    broker.put("d.f", b"one", "-N", other)
    broker.flux("kvs", "link", "-N", other, "d.f", "d.near")
    broker.flux("kvs", "link", "-T", other, "d", "a.link")
    mounted = mount(broker.location, "--namespace", namespace)
    file = mounted / "a/link/f"
    assert (mounted / "a/link/near").read_bytes() == b"one"
    assert os.listdir(mounted) == ["a"]
    broker.put("d.f", b"two", "-N", other)
    wait_until(lambda: file.read_bytes() == b"two")
    for action in (file.unlink, lambda: file.write_text("x"), (mounted / "a/link/new").touch):
        with pytest.raises(OSError) as caught:
            action()
        assert caught.value.errno == errno.EROFS
    mounted.unmount()


def test_tail_follows_a_running_job_to_its_end(broker, mount, tmp_path):
    os.mkfifo(tmp_path / "go")
    mounted = mount("flux:", env=broker.env)
    script = f"echo first; read x < {tmp_path}/go; echo last"
    job = broker.flux("submit", "--wait-event=start", "sh", "-c", script)
    folder = mounted / broker.flux("job", "id", "--to=kvs", job).replace(".", "/")
    output, followed = folder / "guest/output", tmp_path / "followed"
    wait_until(lambda: output.exists() and b"first" in output.read_bytes())
    assert (folder / "guest").is_symlink()
    with open(followed, "wb") as file:
        command = ["tail", "-f", "-n+1", "-s0.1", folder / "eventlog", output]
        tail = subprocess.Popen(command, stdout=file)
    try:
        wait_until(lambda: b"first" in followed.read_bytes())
        (tmp_path / "go").write_text("\n")
        wait_until(lambda: all(word in followed.read_bytes() for word in (b'"last', b'"clean"')))
    finally:
        tail.kill()
        tail.wait()
    wait_until(lambda: not (folder / "guest").is_symlink())
    assert b'"last' in output.read_bytes()


def test_when_the_broker_dies_synced_data_stays_and_calls_fail(tmp_path, mount):
    def fails():
        try:
            (mounted / "f").read_bytes()
        except OSError as error:
            return error.errno == errno.EIO
        return False

    with Broker(tmp_path / "state") as broker:
        mounted = mount(broker.location)
        with open(mounted / "f", "wb", buffering=0) as file:
            file.write(NOISE)
            os.fsync(file.fileno())
        broker.process.kill()
        wait_until(fails)
        mounted.unmount()
    with opened(tmp_path / "state") as store:
        assert read(store.head, b"f") == NOISE


def test_check_reads_the_instance(store):
    put(store, {b"d/f": NOISE})
    sizes = []
    assert list(store.check(False, sizes.append)) == problems(store) == []
    assert sum(sizes) == len(NOISE)


def test_check_names_a_blob_that_flux_refuses_to_look_for(store, broker):
    entry = treeobj("valref", ["sha256-" + "0" * 64])  # this instance uses SHA-1
    broker.flux("kvs", "put", "--treeobj", f"bad={json.dumps(entry)}")
    store.refresh()
    assert [name for name, _ in store.head.list(b"")] == [b"bad"]
    assert [each.path for each in problems(store)] == [b"bad"]


def test_wrong_addresses_get_one_line(broker, tmp_path):
    with pytest.raises(NotAStore, match="no namespace 'absent'"):
        opened(broker.location, namespace="absent")
    nowhere = f"flux:local://{tmp_path}/none"
    assert "cannot connect" in refusal("mount", nowhere, tmp_path / "m", env=flux_environment())
    assert "--maxdirent" in refusal("mount", "--maxdirent=5", broker.location, tmp_path / "m")
