"""Got stores of earlier versions keep their root ids, and become version 3 in one safe step."""

import json
import random

import pytest
from msgspec.structs import replace

from backends.errors import Damaged
from backends.got.packs.marker import VERSION
from tests.mounting import run
from tests.reliability.kinds import KINDS, open_store, problems
from tests.reliability.specimen import STORED
from tests.reliability.test_power_cuts import Survivors, depth, recorded_cuts
from tests.reliability.workload import stored_state
from tests.trees import folder_contents, put

# The starts of the ids in each log, as the release that wrote the store gives them.
LOGS = {
    "0.1.0/got/clean": "f9c5829b 1f0eda8b f2d1a10a",
    "0.1.0/got/crashed": "f9c5829b 1f0eda8b f2d1a10a",
    "got-version-2-released/got/clean": "d1852cda 1e3791ef 2d3fb322",
    "got-version-2-released/got-encrypted/crashed": "a6d542de 68852c85 b1ac362b",
    "got-journal/got-encrypted/clean": "6a0a058d 516b1a98 5ca74de1",
    "got-journal/got/crashed": "bb013096 26c5036b 64afede9 5a29c9ec 60f5e3b6 e4b1e7d1 c99f0191 "
    "c4aa4a87 8d61dbac e56852d7 9aede7bc",
}
WRITES = {
    "commit": lambda store: put(store, {b"new": b"file"}),
    "snapshot": lambda store: store.add_snapshot("new"),
    "delete snapshot": lambda store: store.delete_snapshot("first"),
    "branch": lambda store: store.add_branch("new", store.head),
    "delete branch": lambda store: store.delete_branch("side"),
    "gc": lambda store: store.gc(0, lambda _: None),
}


def unpack(specimen, top):
    archive, _, left = specimen.rpartition("/")
    run("tar", "-xpf", STORED / f"{archive}.tar.xz", "--no-same-owner", "-C", top, f"./{left}")
    return top / left / "s.got"


def versions(location):
    """Of the marker, the spare refs unless they are torn, and the refs."""
    with open_store(location) as store:
        repository = store.repository
        try:
            spare = repository._decode(repository.files.load("refs.spare").data, "spare").version
        except Damaged:
            spare = None
        marker = json.loads((location / "gotfs.json").read_text())["version"]
        return marker, spare, repository.refs.version


def log(store):
    return " ".join(root.id[:8] for root in store.log())


@pytest.mark.parametrize(
    ("specimen", "write"),
    [
        pytest.param(each, write, marks=[] if write == quick else [pytest.mark.soak])
        for each, quick in zip(LOGS, WRITES, strict=True)
        for write in WRITES
    ],
)
def test_the_first_write_upgrades_a_store_and_no_read_does(specimen, write, tmp_path):
    location = unpack(specimen, tmp_path)
    files = folder_contents(location)
    with open_store(location) as store:
        assert log(store) == LOGS[specimen] and problems(store) == []
        head, first = store.head.id, store.own_snapshots()["first"]
        assert store.collectable(0)
    assert folder_contents(location) == files and max(versions(location)) < VERSION
    with open_store(location, writable=True) as store:
        WRITES[write](store)
    assert versions(location) == (VERSION,) * 3
    with open_store(location) as store:
        assert log(store).endswith(LOGS[specimen]) or write == "gc"
        assert head in [root.id for root in store.log()] and problems(store) == []
        assert store.snapshots().get("first") == (None if write == "delete snapshot" else first)


@depth(4, 64)
@pytest.mark.parametrize(
    "specimen",
    [
        pytest.param(each, marks=[pytest.mark.soak] * ("encrypted" in each or "0/got/cr" in each))
        for each in LOGS
    ],
)
def test_a_power_cut_during_the_upgrade_loses_nothing(specimen, most, tmp_path):
    location = unpack(specimen, tmp_path)
    with open_store(location) as store:
        before = stored_state(store)
    after = replace(before, snapshots=before.snapshots | {"new": before.files})
    moments, _ = recorded_cuts(["snapshot", location, "new"], location.parent)
    survivors = Survivors(KINDS["got"], tmp_path / "after")
    survivors.examine(moments, [(float("inf"), [before, after])], most)
    survivors.examine(moments[-1:], [(float("inf"), [after])], most)

    steps, rng = set(), random.Random(0)
    for number, image in enumerate(each for cut in moments for each in cut.images(rng, 2)):
        image.build(tmp_path / f"{number}")
        found = versions(tmp_path / f"{number}" / "s.got")
        steps.add(tuple(each in (VERSION, None) for each in found))
        with open_store(tmp_path / f"{number}" / "s.got") as store:
            assert log(store) == LOGS[specimen]
    # An older writer must never find new refs beside a spare on which it could commit.
    assert steps == {(True,) * risen + (False,) * (3 - risen) for risen in range(4)}
