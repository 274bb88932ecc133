"""Which reads say that they will take long, and that they can then be made again."""

import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from backends.errors import Damaged
from backends.waiting import WouldWait, this_thread
from backends.zip.format.source import FileSource
from tests.backends.zip.archives import flip, noise, opened, prose, tool, zipped
from tests.trees import read

TEXT = prose(9_000_000)
STEP = 128 << 10


@contextmanager
def hurried():
    this_thread.may_wait = False
    try:
        yield
    finally:
        this_thread.may_wait = True


def would_wait(call, *arguments):
    """The answer of a call that must first have refused a thread in a hurry."""
    with hurried(), pytest.raises(WouldWait):
        call(*arguments)
    return call(*arguments)


@contextmanager
def stuck_in_a_read(monkeypatch, call, *arguments, skip=0):
    """Run `call` on another thread, which stays in a read of the archive until the block ends."""
    inside, go, real, reads = threading.Event(), threading.Event(), FileSource.read, []

    def slow(*arguments):
        if threading.current_thread() is not threading.main_thread():
            reads.append(None)
            if len(reads) > skip:
                inside.set()
                go.wait()
        return real(*arguments)

    monkeypatch.setattr(FileSource, "read", slow)
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(call, *arguments)
        try:
            assert inside.wait(60)
            yield result
        finally:
            go.set()


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.usefixtures("checked_only_as_read")
def test_reading_in_order_stays_on_the_calling_thread(tmp_path, method):
    path = zipped(tmp_path / "a.zip", {"large": TEXT, "small": TEXT[:200_000]}, method)
    with opened(path) as store, hurried():
        for _ in range(2):
            reader = store.head.open(b"large")
            assert b"".join(reader.read(at, STEP) for at in range(0, len(TEXT), STEP)) == TEXT
        assert read(store.head, b"small") == TEXT[:200_000]


def test_a_far_seek_waits_and_one_near_a_checkpoint_does_not(tmp_path):
    with opened(zipped(tmp_path / "a.zip", {"f": TEXT}, zipfile.ZIP_DEFLATED)) as store:
        reader = store.head.open(b"f")
        assert would_wait(reader.read, 8_000_000, 9) == TEXT[8_000_000:8_000_009]
        with hurried():
            for at in (8_000_000, 4_000_000, 7_000_000):
                assert reader.read(at, 9) == TEXT[at : at + 9]


@pytest.mark.usefixtures("checked_only_as_read")
def test_a_read_does_not_queue_behind_the_seek_of_another(tmp_path, monkeypatch):
    with opened(zipped(tmp_path / "a.zip", {"f": TEXT, "g": TEXT}, zipfile.ZIP_DEFLATED)) as store:
        reader = store.head.open(b"f")
        with stuck_in_a_read(monkeypatch, reader.read, 8_000_000, 9) as far, hurried():
            with pytest.raises(WouldWait):
                reader.read(5_000_000, 9)
            assert store.head.open(b"g").read(0, 9) == TEXT[:9]
        assert far.result() == TEXT[8_000_000:8_000_009]


@pytest.mark.parametrize("flags", ["-mm=BZip2", "-mm=LZMA", "-psecret", "-psecret -mem=AES256"])
def test_slow_methods_wait_in_reads_and_never_in_listings(tmp_path, flags):
    (tmp_path / "large").write_bytes(TEXT[:400_000])
    (tmp_path / "small").write_bytes(TEXT[:100_000])
    (tmp_path / "link").symlink_to("small")
    tool("7z", "a", "-snl", "-mx1", *flags.split(), "a.zip", "large", "small", "link", cwd=tmp_path)
    with opened(tmp_path / "a.zip", password=lambda: b"secret") as store:
        with hurried():
            assert dict(store.head.list(b""))[b"link"] == store.head.stat(b"link")
        assert would_wait(read, store.head, b"small") == TEXT[:100_000]
        assert would_wait(read, store.head, b"large") == TEXT[:400_000]
        with hurried():
            assert store.head.open(b"large").read(399_000, 9) == TEXT[399_000:399_009]


@pytest.mark.usefixtures("checked_only_as_read")
def test_a_long_crc_waits_and_still_finds_the_damage(tmp_path, monkeypatch):
    data = noise(9_000_000)
    flip(path := zipped(tmp_path / "a.zip", {"f": data}), 7_000_000)
    with opened(path) as store:
        reader = store.head.open(b"f")
        reader.read(STEP, 8_000_000)
        with hurried(), pytest.raises(WouldWait):
            reader.read(0, STEP)
        with stuck_in_a_read(monkeypatch, reader.read, 0, STEP, skip=1) as first, hurried():
            assert reader.read(500, 9) == data[500:509]
            with pytest.raises(WouldWait):
                reader.read(8_000_000, 1_000_000)
        with pytest.raises(Damaged, match="CRC"):
            first.result()


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_remote_archive_fetches_nothing_twice_for_a_thread_in_a_hurry(s3, tmp_path, method):
    data = noise(6_000_000)
    s3.put("a.zip", whole := zipped(tmp_path / "a.zip", {"f": data}, method).read_bytes())
    with opened(s3.url("a.zip")) as store:
        reader, parts, refusals = would_wait(store.head.open, b"f"), [], 0
        for at in range(0, len(data), STEP):
            try:
                with hurried():
                    parts.append(reader.read(at, STEP))
            except WouldWait:
                refusals += 1
                parts.append(reader.read(at, STEP))
    assert b"".join(parts) == data
    assert 0 < refusals < len(parts)
    assert s3.received <= len(whole) + 1
    assert len(s3.requests) <= 12
