"""A machine whose clock is not the bucket's."""

import pytest
from msgspec.structs import replace

from backends import got
from backends.got.packs import bucket
from backends.got.packs.bucket import BucketWriters
from backends.got.packs.writers import Lease
from backends.got.sharing import queue
from backends.store import Options
from tests.backends.got.buckets.simulated import Service
from tests.backends.got.buckets.test_sharing import commit_in_a_crowd, leave, writer
from tests.trees import contents, new_file

URL = "s3://simulated/store"
SKEWS = [0, 660, -660, 30 * 86400, -30 * 86400]


@pytest.fixture(params=SKEWS)
def service(request, monkeypatch, tmp_path):
    service = Service()
    service.ahead_ns = request.param * 10**9
    monkeypatch.setattr(bucket, "Remote", service.connect)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return service


def writers(service):
    return BucketWriters(URL, service.connect(URL))


def let_pass(service, seconds):
    for name, (data, meta) in service.objects.items():
        service.objects[name] = data, replace(meta, time_ns=meta.time_ns - seconds * 10**9)


@pytest.mark.parametrize(("seconds", "life"), [(120, 120), (0, 7 * 86400)])
def test_a_lease_lapses_by_the_clock_of_the_bucket(service, seconds, life):
    lease = Lease(b"main", 0, seconds)
    tag = writers(service).as_new_writer(lease).tag
    let_pass(service, life - 60)
    assert writers(service).other_writers() == {tag: lease}
    let_pass(service, 120)
    assert writers(service).other_writers() == {}
    assert service.objects == {}


def test_a_worker_sees_its_transaction_lapse_by_the_clock_of_the_bucket(service):
    tag = writers(service).as_new_writer(Lease(b"main", 0, 120)).tag
    let_pass(service, 60)
    assert writers(service).is_writer(tag)
    let_pass(service, 120)
    assert not writers(service).is_writer(tag)


def test_the_clock_is_read_once_and_only_if_ours_is_in_doubt(service):
    tag, worker = writers(service).as_new_writer(Lease(b"main", 0, 120)).tag, writers(service)
    service.counts.clear()
    assert all(worker.is_writer(tag) for _ in range(5))
    assert service.counts == ({"get": 7, "put": 1, "delete": 1} if service.ahead_ns else {"get": 5})


@pytest.mark.parametrize(("waited", "is_taken"), [(1, True), (400, False)])
def test_a_waiting_commit_grows_stale_by_the_clock_of_the_bucket(
    service, waited, is_taken, monkeypatch
):
    monkeypatch.setattr(queue, "PATIENCE_SECONDS", 0.01)
    got.create(URL, Options())
    with writer() as gone, writer() as other:
        leave(service, gone, new_file(b"left", b"1"))
        let_pass(service, waited)
        commit_in_a_crowd(other, {b"other": b"2"})
        assert (b"left" in contents(other.head)) == is_taken
