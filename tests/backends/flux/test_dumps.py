"""The archives of `flux dump`, as a source of `copy`."""

import shutil
import tarfile
from pathlib import Path

from backends.formats import dumped_by
from tests.backends.flux.stores import Broker, needs_flux, opened, stored_object
from tests.mounting import fusefs, refusal
from tests.trees import contents

# Made by `flux dump` of flux-core 0.88.0, from the keys that `fill` puts.
DUMP = Path(__file__).parent / "dump.tgz"
VALUES = {"a.b": "1", "notes%2Etxt": "2", "größe": "3" * 99, "100%": "4"}
LINKS = {"a.up": {"target": "notes%2Etxt"}, "guest": {"namespace": "job-7", "target": "."}}


def fill(broker):
    broker.flux("kvs", "put", *(f"{key}={value}" for key, value in VALUES.items()))
    broker.flux("kvs", "link", "notes%2Etxt", "a.up")
    broker.flux("kvs", "link", "--target-namespace=job-7", ".", "guest")


def test_a_dump_becomes_a_store_with_the_same_keys_and_links(tmp_path):
    fusefs("copy", DUMP, tmp_path / "jobs.sqlite")
    with opened(tmp_path / "jobs.sqlite") as store:
        found = contents(store.head)
        names = ["a/b", "notes.txt", "größe", "100%"]
        assert [found[name.encode()].decode() for name in names] == [*VALUES.values()]
        for key, link in LINKS.items():
            assert stored_object(store, key.replace(".", "/").encode())["data"] == link


def test_mount_says_to_copy_a_dump(tmp_path):
    dump = shutil.copy(DUMP, tmp_path)
    assert f"fusefs copy {dump} NAME.sqlite" in refusal("mount", dump, tmp_path / "mnt")


def test_another_tar_is_no_dump():
    assert dumped_by(tarfile.TarInfo("key").tobuf()) is None


@needs_flux
def test_a_real_dump_gives_what_flux_had(tmp_path):
    with Broker(tmp_path / "state") as broker:
        fill(broker)
        broker.flux("run", "echo", "hello")
        broker.flux("queue", "drain")
        broker.flux("kvs", "put", "--sync", "last=1")
        root = broker.flux("kvs", "getroot", "-b")
        broker.flux("dump", "--checkpoint", tmp_path / "dump.tar")
        broker.flux("kvs", "namespace", "create", "running")
        assert "left out 1 other" in fusefs("copy", broker.location, tmp_path / "live").stderr
    fusefs("copy", tmp_path / "dump.tar", tmp_path / "jobs.sqlite")
    with opened(tmp_path / "jobs.sqlite") as ours, opened(tmp_path / "state") as theirs:
        assert contents(ours.head) == contents(theirs.tree(root))
