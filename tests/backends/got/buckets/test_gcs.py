"""obstore's GCS client, against the S3 service with generation numbers laid over it."""

import pytest

from backends import formats
from backends.store import Options
from tests.backends.got.corpus import ignore, noise
from tests.trees import contents, put


@pytest.fixture
def location(s3):
    s3.fault = s3.like_gcs
    formats.create(f"gs://{s3.bucket}/store", Options())
    s3.requests.clear()
    return f"gs://{s3.bucket}/store"


def swaps(s3):
    conditional = (each for each in s3.requests if "x-goog-if-generation-match" in each.headers)
    return [(each.path.endswith("refs"), each.status) for each in conditional]


def test_heads_move_by_generation(s3, location):
    with (
        formats.open_store(location, Options(writable=True)) as first,
        formats.open_store(location, Options(writable=True)) as second,
    ):
        put(first, {b"a": noise(5 << 20)})
        put(second, {b"b": b"2"})
        first.gc(0, ignore)
        assert contents(first.head) == {b"a": noise(5 << 20), b"b": b"2"}
        assert list(first.check(False, ignore)) == []
    assert swaps(s3).count((True, 200)) >= 3 and swaps(s3).count((False, 412)) == 2
    assert not any("writers" in key for key in s3.sizes())


def test_refs_that_were_rewritten_with_the_same_etag_cost_one_more_swap(s3, location):
    with formats.open_store(location, Options(writable=True)) as store:
        put(store, {b"a": b"1"})
        s3.rewrites += 1
        s3.requests.clear()
        put(store, {b"b": b"2"})
        assert swaps(s3) == [(True, 412), (True, 200)]
        s3.requests.clear()
        store.refresh()
        assert [each.status for each in s3.requests] == [304]
    with formats.open_store(location, Options()) as store:
        assert contents(store.head) == {b"a": b"1", b"b": b"2"}
