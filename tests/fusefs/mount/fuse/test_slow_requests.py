"""No program waits for another's slow request. The slow one is held until the others are done."""

import io
import os
import random
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from backends import formats
from backends.store import Options
from tests.mounting import run
from tests.trees import put


@contextmanager
def stalled(s3, slow_call, is_slow=lambda request: "range" in request.headers):
    """Within this, `slow_call` is waiting for the service."""
    is_waiting, may_go_on = threading.Event(), threading.Event()

    def hold(request):
        if is_slow(request):
            is_waiting.set()
            may_go_on.wait(25)

    s3.fault = hold
    with ThreadPoolExecutor() as pool:
        try:
            slow = pool.submit(slow_call)
            assert is_waiting.wait(60)
            yield slow
            assert not slow.done(), "the others had to wait for it"
        finally:
            s3.fault = None
            may_go_on.set()


@pytest.fixture
def bucket(s3, mount, tmp_path):
    rng = random.Random(0)
    files = {b"d%02d/f%d" % (d, f): rng.randbytes(12_000) for d in range(30) for f in range(25)}
    formats.create(s3.url("store"), Options())
    with formats.open_store(s3.url("store"), Options(writable=True)) as store:
        put(store, files | {b"many/" + rng.randbytes(120).hex().encode(): b"" for _ in range(6000)})
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cold cache")}
    return mount(s3.url("store"), env=env), files


@pytest.mark.parametrize("slow", ["find", "cat", "fsync"])
def test_a_slow_bucket_holds_up_only_the_program_that_needs_it(s3, bucket, slow):
    mounted, files = bucket
    with open(mounted / "mine", "w+b", buffering=0) as mine:
        mine.write(b"1")
        (mounted / "theirs").write_bytes(b"0")
        os.stat(mounted / "d20/f3")
        calls = {
            "find": lambda: len(run("find", mounted / "many").stdout.splitlines()) == 6001,
            "cat": lambda: (mounted / "d20/f3").read_bytes() == files[b"d20/f3"],
            "fsync": lambda: run("sync", mounted / "theirs").returncode == 0,
        }
        with stalled(
            s3, calls[slow], lambda each: "range" in each.headers or slow == "fsync"
        ) as waiting:
            os.statvfs(mounted)
            mine.write(b"2")
            (mounted / "new").write_bytes(b"3")
            assert (mounted / "mine").read_bytes() + (mounted / "new").read_bytes() == b"123"
        assert waiting.result()


def test_a_slow_remote_zip_holds_up_only_the_program_that_needs_it(s3, mount):
    data, buffer = [random.Random(n).randbytes(2 << 20) for n in range(4)], io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for number, each in enumerate(data):
            archive.writestr(f"f{number}", each)
    s3.put("a.zip", buffer.getvalue())
    mounted = mount(s3.url("a.zip"), "--read-only")
    with stalled(s3, (mounted / "f1").read_bytes) as waiting:
        os.statvfs(mounted)
        assert sorted(os.listdir(mounted)) == ["f0", "f1", "f2", "f3"]
    assert waiting.result() == data[1]
