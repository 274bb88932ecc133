"""What cold reads cost: requests, bytes, and rounds, which are the waits one after another."""

import random
import threading

import pytest

from backends import got
from backends.common import ahead
from backends.common.remote import Unreachable, ranges
from backends.got.packs import bucket, table
from backends.store import Options
from tests.backends.got.buckets.simulated import Client, Service
from tests.backends.got.corpus import noise
from tests.trees import put, read

URL = "s3://simulated/store"
MIB = 1 << 20


class Network:
    """Stands in for the pools too. What they are given is sent when the reader next has to wait."""

    def __init__(self, service):
        self.service, self.queued, self.is_sending = service, [], False
        self.reset()

    def reset(self):
        self.sizes, self.rounds, self.widest = [], 0, 0

    def submit(self, job, request):
        self.queued.append((job, request))

    def close(self):
        self.queued.clear()

    cancel = close

    def view(self, client, name, start, end, tries_once):
        before = sum(self.sizes)
        data, meta = client.get(name, start, end)
        self.sizes.append(len(data))
        if not self.is_sending:
            self.rounds, self.is_sending = self.rounds + 1, True
            queued, self.queued = self.queued, []
            for job, request in queued:
                if not request.turn.locked():
                    job(request)
            self.is_sending, self.widest = False, max(self.widest, sum(self.sizes) - before)
        return data, meta


@pytest.fixture
def service(monkeypatch):
    service = Service()
    monkeypatch.setattr(bucket, "Remote", service.connect)
    got.create(URL, Options())
    return service


@pytest.fixture
def network(service, monkeypatch):
    network = Network(service)
    monkeypatch.setattr(ahead, "_last_seen", {})  # earlier tests may have left readers
    monkeypatch.setattr(ranges, "Jobs", lambda *_: network)
    monkeypatch.setattr(Client, "view", lambda *given, **named: network.view(*given, **named))
    return network


@pytest.fixture
def cold(service, tmp_path, monkeypatch):
    """cold(files) stores them, and opens the store with an empty cache. cold() opens it again."""
    opened = []

    def open_store(files=None):
        if files:
            monkeypatch.setenv("FUSEFS_CACHE_MIB", "0")
            with got.open_store(URL, Options(writable=True)) as writer:
                put(writer, files)
            monkeypatch.delenv("FUSEFS_CACHE_MIB")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "reader"))
        opened.append(got.open_store(URL, Options()))
        opened[-1].head.stat(b"")
        return opened[-1].head

    yield open_store
    for each in opened:
        each.close()


def folders(count, files, size):
    """The data lies between the tree's nodes, so that each of those needs a request."""
    return {
        b"top/d%d/f%d" % (number % count, number): noise(size, number)
        for number in range(count * files)
    }


def stream(reader, start=0, end=None):
    for offset in range(start, end or reader.size, 256 << 10):
        yield bytes(reader.read(offset, 256 << 10))


def queued_bytes(network):
    unsent = [request for _, request in network.queued if request.outcome is None]
    return sum(end - start for request in unsent for _, start, end in request.parts)


def test_a_walk_fetches_only_nodes_and_many_at_a_time(network, cold):
    tree = cold(files := folders(40, 100, 6000))
    network.reset()
    assert {path for path, info in tree.walk() if info.is_file} == files.keys()
    assert len(network.sizes) > 40 and network.rounds <= 12
    assert sum(network.sizes) < 3 * MIB
    tree = cold()
    network.reset()
    assert sum(info.is_file for _, info in tree.walk()) == len(files)
    assert network.sizes == []


def test_a_listing_fetches_its_own_nodes_at_once_and_not_those_below(network, cold):
    tree = cold(folders(20, 400, 3000))
    network.reset()
    assert len(list(tree.list(b"top"))) == 20
    assert 15 <= len(network.sizes) <= 30 and network.rounds <= 5


def test_one_small_file_costs_little(network, cold):
    tree = cold(files := folders(10, 100, 20_000))
    network.reset()
    assert read(tree, b"top/d5/f505") == files[b"top/d5/f505"]
    assert len(network.sizes) <= 3 and sum(network.sizes) < MIB


def test_shuffled_reads_that_lie_close_bring_the_rest_once(network, cold):
    tree = cold(files := folders(20, 100, 12_000))
    network.reset()
    for path in random.Random(1).sample(sorted(files), 400):
        assert read(tree, path) == files[path]
    assert network.rounds <= 50
    assert sum(network.sizes) < 1.05 * 12_000 * len(files)


def test_what_was_read_long_ago_is_no_reason_to_fetch_more(network, cold):
    data = noise(15 * MIB)
    reader = cold({b"f": data}).open(b"f")
    for offset in range(0, len(data), 2 * MIB):
        reader = cold().open(b"f")
        network.reset()
        assert reader.read(offset + MIB // 2, 9) == data[offset + MIB // 2 :][:9]
        assert sum(network.sizes) <= 1.5 * MIB


@pytest.mark.parametrize("is_index_huge", [False, True])
def test_a_stream_keeps_many_bytes_in_flight(network, cold, monkeypatch, is_index_huge):
    data = noise(80 * MIB)
    if is_index_huge:  # each page of it takes a request
        monkeypatch.setattr(table, "_FEW_PAGES", 0)
        monkeypatch.setattr(table, "_homes", lambda count, _: 100 * count)
        data = data[: 40 * MIB]
    reader = cold({b"f": data}).open(b"f")
    network.reset()
    assert b"".join(stream(reader)) == data
    assert network.rounds <= (30 if is_index_huge else 12)
    assert network.widest >= (8 if is_index_huge else 30) * MIB
    assert sum(network.sizes) < 1.15 * len(data)
    assert is_index_huge or len(network.sizes) <= 45


def test_a_stream_stays_ahead_of_large_reads_that_come_out_of_order(network, cold):
    """As the kernel sends them, once an operator has raised its read-ahead."""
    data = noise(48 * MIB)
    reader = cold({b"big": data}).open(b"big")
    network.reset()
    for group in range(0, len(data), 3 * MIB):
        for offset in (group + MIB, group, group + 2 * MIB):
            assert reader.read(offset, MIB) == data[offset : offset + MIB]
    assert network.widest >= 20 * MIB and sum(network.sizes) < 1.15 * len(data)


def test_a_reader_that_starts_anew_counts_as_one_stream(network, cold, monkeypatch):
    """Under a mount, a read that had to wait keeps its frames alive for a while."""
    real, kept = ahead.ReadAhead.on_read, []
    monkeypatch.setattr(ahead, "_WINDOW", 16 * MIB)
    monkeypatch.setattr(ahead.ReadAhead, "on_read", lambda *a: kept.append(a) or real(*a))
    data = noise(60 * MIB)
    reader = cold({b"f": data}).open(b"f")
    for start in (57 * MIB, 45 * MIB):
        list(stream(reader, start, start + 2 * MIB))
    network.reset()
    assert b"".join(stream(reader, 0, 30 * MIB)) == data[: 30 * MIB]
    assert network.widest >= 12 * MIB


def test_the_first_part_of_a_long_pass_is_all_that_is_kept_on_disk(network, cold, monkeypatch):
    monkeypatch.setattr(ahead, "_LONG", 4 * MIB)
    data = noise(40 * MIB)
    assert b"".join(stream(cold({b"f": data}).open(b"f"))) == data
    reader = cold().open(b"f")
    network.reset()
    assert b"".join(stream(reader)) == data
    assert 33 * MIB < sum(network.sizes) < 37 * MIB


def test_a_stream_that_stops_has_fetched_in_proportion(network, cold):
    reader = cold({b"f": noise(30 * MIB)}).open(b"f")
    network.reset()
    assert len(list(stream(reader, 0, MIB))) == 4
    assert sum(network.sizes) + queued_bytes(network) < 12 * MIB


def test_a_long_pass_is_kept_on_disk_only_when_it_is_made_again(network, cold, monkeypatch):
    monkeypatch.setattr(ahead, "_LONG", MIB)
    cold({b"f": (data := noise(24 * MIB))})
    fetched = []
    for _ in range(3):
        reader = cold().open(b"f")
        network.reset()
        assert b"".join(stream(reader)) == data
        fetched.append(sum(network.sizes))
    assert fetched[0] > fetched[1] > 10 * MIB and fetched[2] == 0


def test_a_second_pass_is_kept_though_its_requests_fall_elsewhere(network, cold, monkeypatch):
    monkeypatch.setattr(ahead, "_LONG", MIB)
    cold({b"f": (data := noise(24 * MIB))})
    for window in (64 * MIB, 8 * MIB, 64 * MIB):
        monkeypatch.setattr(ahead, "_WINDOW", window)
        reader = cold().open(b"f")
        network.reset()
        assert b"".join(stream(reader)) == data
    assert network.sizes == []


def test_a_quick_stream_does_not_push_out_a_slow_ones_data(network, cold, monkeypatch):
    monkeypatch.setattr(ahead, "_WINDOW", 6 * MIB)
    monkeypatch.setattr(ranges, "UNREAD_BYTES", 14 * MIB)
    cold(files := {b"slow": noise(8 * MIB, 1), b"quick": noise(40 * MIB, 2)})
    monkeypatch.setenv("FUSEFS_CACHE_MIB", "0")
    tree = cold()
    network.reset()
    slow = stream(tree.open(b"slow"))
    start = [next(slow) for _ in range(4)]
    assert b"".join(stream(tree.open(b"quick"))) == files[b"quick"]
    assert b"".join([*start, *slow]) == files[b"slow"]
    assert sum(network.sizes) < 51 * MIB


def test_a_read_does_not_queue_behind_early_requests(service, cold):
    files = {b"big": noise(30 * MIB), b"small": noise(9000, 1)}
    tree, go_on, reader = cold(files), threading.Event(), threading.current_thread()
    service.hook = lambda *_: threading.current_thread() is reader or go_on.wait(20)
    remote = tree.fs.kv.nodes.blobs.files._ranges
    pools = remote._small, remote._large
    jobs = [pool.submit(go_on.wait, 20) for pool in pools for _ in range(pool._width)]
    try:
        assert b"".join(stream(tree.open(b"big"))) == files[b"big"]
        assert read(tree, b"small") == files[b"small"]
        assert not any(job._work is None for job in jobs)
    finally:
        go_on.set()


def test_an_early_request_that_fails_is_made_again_by_the_reader(network, cold, monkeypatch):
    def view(client, name, start, end, tries_once):
        if tries_once:
            failed.append(name)
            raise Unreachable("no answer")
        return client.get(name, start, end)

    files, failed = folders(5, 100, 3000) | {b"big": noise(6 * MIB)}, []
    tree = cold(files)
    monkeypatch.setattr(Client, "view", view)
    assert sum(info.is_file for _, info in tree.walk()) == len(files)
    assert b"".join(stream(tree.open(b"big"))) == files[b"big"]
    assert failed


def test_streams_share_one_window_until_they_are_closed(network, cold):
    def fetched_for_3_mib(reader):
        before = sum(network.sizes) + queued_bytes(network)
        list(stream(reader, 0, 3 * MIB))
        return sum(network.sizes) + queued_bytes(network) - before

    tree = cold({b"a": noise(30 * MIB, 1), b"b": noise(30 * MIB, 2), b"c": noise(2 * MIB)})
    others = [tree.open(b"c") for _ in range(11)]
    assert all(len(list(stream(each))) == 8 for each in others)
    crowded = fetched_for_3_mib(tree.open(b"a"))
    others.clear()
    assert crowded < 14 * MIB and fetched_for_3_mib(tree.open(b"b")) > 20 * MIB


def test_the_few_reads_that_find_one_file_bring_on_no_guess(service, network):
    service.connect(URL).put("index", noise(8 * MIB))
    found = ranges.Ranges(service.connect(URL), None)
    for block in range(14):
        found.read("index", block << 18, (block << 18) + 100)
        if block == 9:
            assert sum(network.sizes) + queued_bytes(network) == 10 << 18
    assert sum(network.sizes) + queued_bytes(network) >= 4 * MIB
