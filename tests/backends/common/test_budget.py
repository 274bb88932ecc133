import gc
import tracemalloc
import zipfile
from io import BytesIO

import pytest

from backends import formats
from backends.common.budget import BUDGET, DEFAULT_LIMIT, Claim
from backends.common.cache import Cache
from backends.store import Options
from tests.backends.zip.archives import noise, zipped
from tests.trees import put

MIB = 1 << 20


@pytest.fixture
def budget(monkeypatch):
    """As if the process had no other caches."""
    gc.collect()
    monkeypatch.setattr(BUDGET, "_caches", type(BUDGET._caches)())
    others, BUDGET.used = BUDGET.used, 0
    yield BUDGET
    BUDGET.used += others
    BUDGET.set_limit(DEFAULT_LIMIT)


def fill(cache, count):
    for key in range(count):
        cache.put(key, key, MIB)


def test_a_cache_uses_what_others_do_not_and_gives_way_in_proportion(budget):
    budget.set_limit(40 * MIB)
    large, small = Cache(90 * MIB), Cache(30 * MIB)
    fill(large, 100)
    assert 37 <= len(large) <= 40
    fill(small, 100)
    assert 28 <= len(large) <= 31 and 9 <= len(small) <= 11
    assert budget.used == (len(large) + len(small)) * MIB <= budget.limit


def test_a_claim_pushes_caches_out_and_all_is_given_back(budget):
    budget.set_limit(32 * MIB)
    fill(cache := Cache(64 * MIB), 30)
    (claim := Claim()).add(20 * MIB)
    assert 10 <= len(cache) <= 12
    claim.add(100 * MIB)
    assert len(cache) == 2
    del cache, claim
    assert budget.used == 0


def test_caches_grow_with_a_larger_budget(budget):
    fill(cache := Cache(8 * MIB), 100)
    assert len(cache) == 8
    budget.set_limit(4 * DEFAULT_LIMIT)
    fill(cache, 100)
    assert len(cache) == 32


@pytest.mark.parametrize("kind", ["got", "got in a bucket", "zip in a bucket"])
def test_reading_stays_within_a_small_budget(budget, tmp_path, s3, monkeypatch, kind):
    monkeypatch.setenv("FUSEFS_CACHE_MIB", "0")
    files = {b"%d" % n: noise(500_000, n) for n in range(100)} | {b"big": noise(50 * MIB, 100)}
    if kind.startswith("zip"):
        named = {name.decode(): data for name, data in files.items()}
        s3.put("a.zip", zipped(BytesIO(), named, zipfile.ZIP_STORED).getvalue())
        location = s3.url("a.zip")
    else:
        location = s3.url("s") if "bucket" in kind else str(tmp_path / "s.got")
        formats.create(location, Options())
        with formats.open_store(location, Options(writable=True)) as store:
            put(store, files)
    budget.set_limit(32 * MIB)
    with formats.open_store(location, Options()) as store:
        tracemalloc.start()
        try:
            for name, data in files.items():
                reader = store.head.open(name)
                for at in range(0, len(data), 1 << 17):
                    assert bytes(reader.read(at, 1 << 17)) == data[at : at + (1 << 17)]
            held = tracemalloc.take_snapshot().filter_traces(
                [tracemalloc.Filter(True, "*/backends/*")]
            )
        finally:
            tracemalloc.stop()
        assert 16 * MIB < budget.used <= 32 * MIB
        assert sum(each.size for each in held.traces) < 36 * MIB
