"""What listings and walks ask of the broker."""

import io
import os
import random
import tarfile

import pytest

from fusefs.worktree.tree import WorkTree
from tests.backends.flux.stores import needs_flux
from tests.mounting import run
from tests.trees import read


@pytest.fixture
def jobs(library, stand_in):
    files = library.files

    def job(number):
        keys = {
            key: files.valref(*(b"%s %d %d" % (key.encode(), number, n) for n in range(3)))
            for key in "ab"
        }
        return files.dirref({"0": files.dirref(keys)})

    library.entries["job"] = files.dirref({f"{number:03}": job(number) for number in range(200)})
    stand_in.refresh()
    library.topics.clear()
    library.round_trips = 0
    return stand_in.head


def walk(tree, path, visit):
    for name, info in tree.list_names(path):
        (walk(tree, path + b"/" + name, visit) if info.is_dir else visit(path + b"/" + name))


def test_names_alone_fetch_no_value(library, jobs):
    found = []
    walk(jobs, b"job", found.append)
    assert len(found) == 400
    assert len(library.topics) == 402  # the directories


def test_a_walk_has_many_requests_in_flight_and_fetches_each_blob_once(library, jobs):
    found = []
    walk(jobs, b"job", lambda path: found.append((jobs.stat(path).size, read(jobs, path))))
    assert found[-1] == (21, b"b 199 0b 199 1b 199 2")
    assert len(library.topics) == 402 + 1200
    assert library.round_trips < 80


def test_reading_here_and_there_fetches_nothing_else(library, jobs):
    for number in random.Random(1).sample(range(0, 200, 10), 10):
        assert read(jobs, b"job/%03d/0/a" % number).startswith(b"a %d " % number)
    assert len(library.topics) == 2 + 10 * 5


def test_a_size_that_a_listing_left_out_is_found_when_it_is_needed(jobs, stand_in):
    tree = WorkTree(stand_in)
    directory = tree.directory_at(b"job/007/0")
    nodes = dict(tree.entries(directory, needs_sizes=False))
    assert nodes[b"a"].info.size_unknown
    assert tree.files.stat(nodes[b"a"]).size == tree.lookup(directory, b"b").info.size == 15
    assert not any(node.info.size_unknown for _, node in tree.entries(directory, needs_sizes=False))


@needs_flux
def test_ls_loads_no_value_and_stat_after_it_is_right(broker, namespace, mount):
    broker.flux("kvs", "put", *(f"d.k{size}={'x' * size}" for size in range(100, 300)))
    broker.put("d.big", bytes(20 << 20))
    mounted = mount(broker.location, "--read-only", fresh=True)
    before = mounted.peak_mib()
    entries = list(os.scandir(mounted / "d"))
    assert mounted.peak_mib() - before < 10
    assert mounted.status()["requests"]["lookup"] < 5
    sizes = {entry.name: entry.stat().st_size for entry in entries}
    assert sizes == {"big": 20 << 20} | {f"k{size}": size for size in range(100, 300)}


def test_a_file_that_was_just_listed_is_opened_without_looking_it_up_again(jobs):
    first = dict(jobs.list(b"job/007/0"))
    assert dict(jobs.list_names(b"job/007/0")) == first
    jobs.entry = None
    assert jobs.stat(b"job/007/0/a") == first[b"a"]
    assert read(jobs, b"job/007/0/a") == b"a 7 0a 7 1a 7 2"


def test_a_late_answer_is_freed_and_not_taken_for_that_of_a_later_request(library, jobs, stand_in):
    def interrupt(*_):
        raise KeyboardInterrupt

    library.flux_recv = interrupt
    with pytest.raises(KeyboardInterrupt):
        stand_in.refresh()
    library.flux_recv = lambda *_: library.arrived.pop(0)
    assert read(jobs, b"job/007/0/a") == b"a 7 0a 7 1a 7 2"
    assert library.messages == {}


@needs_flux
def test_tar_finds_most_small_values_in_the_kernel_already(broker, namespace, mount):
    values = {f"d{number // 5}/k{number}": f"{number:099}" for number in range(100)}
    broker.flux("kvs", "put", *(f"{key.replace('/', '.')}={text}" for key, text in values.items()))
    mounted = mount(broker.location, "--read-only", fresh=True)
    archive = io.BytesIO(run("tar", "cf", "-", "-C", mounted, ".").stdout.encode())
    with tarfile.open(fileobj=archive) as tar:
        assert {key: tar.extractfile(f"./{key}").read().decode() for key in values} == values
    assert mounted.status()["requests"].get("read", 0) < 10
