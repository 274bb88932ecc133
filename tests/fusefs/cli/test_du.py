"""`du`, against what gc really frees."""

import os
import random
import shutil
from collections import Counter

import click
import pytest

import fusefs
from backends import formats
from backends.errors import Damaged, StoreError
from backends.got import usage
from backends.got.packs.repository import Repository
from backends.store import Options
from tests.fusefs.cli.running import as_json, lines, write
from tests.mounting import SUFFIXES
from tests.trees import stored_state

MB = 1_000_000
TABLES = 20_000  # Tables grow and shrink by whole pages.


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.got"


def own(target):
    return {row["name"]: row["own_bytes"] for row in as_json("du", target)}


def by_path(target, *flags):
    return {row["path"]: row["bytes"] for row in as_json("du", "--paths", target, *flags)}


def size_after_gc(store, *command):
    """Of a copy, on which that command has deleted a name."""
    shutil.copytree(store, copy := store.with_name("copy.got"))
    if command:
        lines(command[0], copy, *command[1:])
    lines("gc", "--keep", 0, copy)
    size = sum(each.stat().st_size for each in copy.rglob("*") if each.is_file())
    shutil.rmtree(copy)
    return size


def assert_gc_agrees(store):
    kept = size_after_gc(store)
    for row in as_json("du", store):
        if row["kind"] != "history" and row["name"] != "main":
            force = ["--force"] * (row["kind"] == "branch")
            freed = kept - size_after_gc(store, row["kind"], row["name"], "--delete", *force)
            assert row["own_bytes"] == pytest.approx(freed, rel=0.1, abs=TABLES), row


def write_on(store, branch, files):
    with fusefs.open(store, "r+", branch=branch) as keys:
        for key, value in files.items():
            keys.delete(key) if value is None else keys.set(key, value)


def test_the_history_does_not_count_against_a_name(store):
    write(store, {"big": os.urandom(3 * MB), "stays": os.urandom(MB)}, "old")
    write(store, {"big": None, "brief": os.urandom(2 * MB)})
    write(store, {"brief": None, "text": b"0123456789" * MB}, "new")
    before = stored_state(store)
    assert list(own(store)) == ["old", "(history)", "main", "new"]
    sizes = {"old": 3 * MB, "(history)": 2 * MB, "main": 0, "new": 0}
    assert own(store) == pytest.approx(sizes, abs=TABLES)
    assert lines("du", store, "-n", 2) == [
        "   2.9 MiB  snapshot old",
        "   1.9 MiB  unnamed history",
        lines("du", store)[-1],
    ]
    assert float(lines("du", store)[-1].split(" KiB  shared")[0]) == pytest.approx(980, abs=20)
    assert stored_state(store) == before
    lines("gc", "--keep", 0, store)
    assert own(store) == pytest.approx(sizes | {"(history)": 0}, abs=TABLES)


def test_small_files_count_by_their_share_also_in_remnants(store):
    rng = random.Random(1)
    files = {f"d/{n}": rng.randbytes(1500).hex().encode() for n in range(600)}
    write(store, files, "all")
    write(store, dict.fromkeys(list(files)[::2]), "half")
    write(store, dict.fromkeys(list(files)[1::4]))
    assert own(store)["all"] == pytest.approx(300 * 1600, rel=0.2)
    assert_gc_agrees(store)
    lines("snapshot", "--delete", store, "all")
    lines("gc", "--keep", 0, store)
    assert own(store)["half"] == pytest.approx(150 * 1600, rel=0.2)
    assert_gc_agrees(store)


def test_a_merge_base_belongs_to_the_branch_that_it_is_kept_for(store):
    write(store, {"base": os.urandom(MB)})
    lines("branch", store, "trial")
    write(store, {"base": None})
    write_on(store, "trial", {"base": None, "new": os.urandom(MB)})
    assert own(store) == pytest.approx({"trial": 2 * MB, "main": 0, "(history)": 0}, abs=TABLES)
    assert_gc_agrees(store)


@pytest.mark.parametrize("seed", range(3))
def test_own_bytes_are_what_gc_frees_after_any_history(store, seed):
    rng, branches = random.Random(seed), ["main"]
    write(store, {"a": b""})
    for step in range(20):
        branch = rng.choice(branches)
        write_on(store, branch, {rng.choice("ab"): rng.randbytes(rng.randrange(50_000, 300_000))})
        if step % 5 == 1:
            lines("branch", store, f"b{step}", branch)
            branches.append(f"b{step}")
        if step % 7 == 2:
            lines("snapshot", store, f"s{step}", "--branch", branch)
    assert_gc_agrees(store)


def test_paths_count_each_byte_once_under_its_latest_name(store, mount):
    point = mount(store, "--create")
    (point / "a").mkdir()
    (point / "a/log").write_bytes(os.urandom(2 * MB))
    (point / "a/gone").write_bytes(os.urandom(MB // 2))
    (point / "linked").write_bytes(os.urandom(MB))
    os.link(point / "linked", point / "other-name")
    shutil.copy(point / "a/gone", point / "a/twin")
    lines("snapshot", point, "one")
    (point / "a/gone").unlink()
    (point / "a/twin").unlink()
    (point / "a").rename(point / "b")
    with open(point / "b/log", "r+b") as file:
        file.seek(5000)
        file.write(os.urandom(100_000))
    sizes = {"b/log": 2 * MB, "linked": MB, "a/gone": MB // 2, "a/log": 100_000}
    found = by_path(point)
    assert list(found) == list(sizes) and found == pytest.approx(sizes, abs=TABLES)
    assert list(by_path(point / "a")) == list(by_path(store / "a")) == ["a/gone", "a/log"]
    assert own(point / "b") == own(store)
    with pytest.raises(StoreError, match="no data counts under 'link'"):
        by_path(point / "link")
    assert list(by_path(store, "--depth", 1)) == ["b", "linked", "a"]
    assert lines("du", "--paths", "-n", 1, point) == ["   1.9 MiB  b/log", "   1.5 MiB  in 3 more"]


def test_each_node_is_read_once_and_no_data(store, monkeypatch):
    write(store, {f"d{n % 9}/{n}": b"data %d" % n for n in range(3000)})
    for number in range(12):
        write(store, {f"d{number % 9}/x": b"data x%d" % number}, f"s{number}")
    reads, real = Counter(), Repository.first_sound

    def counting(self, places, errors):
        found = real(self, places, errors)
        reads[found.data] += 1
        return found

    monkeypatch.setattr(Repository, "first_sound", counting)
    monkeypatch.setattr("backends.got.kv.nodes.CACHE_BYTES", 0)
    assert len(by_path(store)) == 3009
    assert not [blob for blob in reads if blob.startswith(b"data")]
    nodes = [count for blob, count in reads.items() if b"\xa3log" not in blob[:5]]
    assert len(nodes) > 50 and max(nodes) == 1


def test_an_encrypted_bucket_is_measured_without_fetching_its_data(s3, tmp_path, monkeypatch):
    monkeypatch.setenv("FUSEFS_PASSWORD", "secret")
    lines("init", "--encrypt", url := s3.url("store"))
    files = {f"d/{n}": os.urandom(2000) for n in range(2000)}
    write(url, files | {"big": os.urandom(4 * MB)}, "old")
    write(url, {"big": None})
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cold"))
    s3.requests.clear()
    assert own(url)["old"] == pytest.approx(4 * MB, rel=0.01)
    assert 50_000 < s3.received < 0.6 * MB


def test_a_gc_or_a_commit_meanwhile_does_no_harm(store, monkeypatch):
    write(store, {"brief": os.urandom(MB)})
    write(store, {"brief": None, "stays": os.urandom(MB)})
    real, pending = usage._listed_places, ["gc"]

    def overtaken(repository):
        for number in range(3):
            write(store, {"small": b"%d" % number})
        places = real(repository)
        while pending:
            lines(pending.pop(), "--keep", 0, store)
        return places

    monkeypatch.setattr(usage, "_listed_places", overtaken)
    assert by_path(store)["stays"] == pytest.approx(MB, rel=0.01)


def test_damage_is_an_error_and_no_smaller_figure(store):
    write(store, {"a": b"1"})
    with formats.open_store(str(store), Options()) as opened:
        root = opened.repository.get(opened.head.root)
    for path in filter(os.path.isfile, store.rglob("*")):
        path.write_bytes(path.read_bytes().replace(root, root[::-1]))
    with pytest.raises(Damaged, match="run 'fusefs check'"):
        own(store)


def test_what_cannot_be_measured_is_refused(store, tmp_path):
    write(other := tmp_path / f"s{SUFFIXES['zip']}", {"a": b"1"})
    with pytest.raises(StoreError, match="only Got can"):
        own(other)
    with pytest.raises(click.UsageError, match="--depth is for --paths"):
        lines("du", "--depth", 1, store)
