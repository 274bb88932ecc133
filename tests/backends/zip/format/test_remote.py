import re
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO

import pytest

from backends import formats
from backends.errors import StoreError
from backends.store import Options
from tests.backends.zip.archives import noise, opened, prose, zipped
from tests.mounting import wait_until
from tests.trees import contents, folder_contents, read


def archive(files, method=zipfile.ZIP_STORED):
    return zipped(BytesIO(), files, method).getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        with open(server.path, "rb") as file:
            size = file.seek(0, 2)
            start, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            file.seek(start if server.ranges else 0)
            data = file.read(last + 1 - start if server.ranges else size)
        server.sent += len(data)
        self.send_response(206 if server.ranges else 200)
        if server.ranges:
            self.send_header("Content-Range", f"bytes {start}-{start + len(data) - 1}/{size}")
        self.send_header("Content-Length", str(len(data)))
        self.send_header("ETag", f'W/"{server.path.stat().st_mtime_ns}"')
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


@pytest.fixture
def web(tmp_path, monkeypatch):
    """Serves the file `path` at `url`."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.path, server.ranges, server.sent = tmp_path / "a.zip", True, 0
        server.url = f"http://127.0.0.1:{server.server_port}/a.zip"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("mib", [20, pytest.param(1024, marks=pytest.mark.soak)])
def test_one_small_entry_of_a_large_archive_costs_little(web, mount, mib):
    filler = bytes(mib * 1049)
    zipped(web.path, ((f"d/{n}", b"small" if n == 500 else filler) for n in range(1001)))
    mounted = mount(web.url)
    assert (mounted / "d/500").read_bytes() == b"small"
    print(f"{web.sent} bytes of {web.path.stat().st_size}")
    assert web.sent < 1 << 20
    with pytest.raises(OSError, match="Read-only"):
        (mounted / "new").touch()
    web.path.unlink()


def test_reading_in_order_takes_few_requests_and_fetches_each_byte_once(s3):
    files = {f"small/{n}": prose(3000, 0) + b"%d" % n for n in range(20)} | {"big": noise(12 << 20)}
    s3.put("a.zip", data := archive(files, zipfile.ZIP_DEFLATED))
    with opened(s3.url("a.zip"), writable=True) as store:
        assert not store.writable and store.traits.remote
        assert {name: read(store.head, name.encode()) for name in files} == files
        assert store.stored_bytes() == len(data)
    assert len(s3.requests) <= 12
    assert s3.received <= len(data) + 1


def test_a_changed_object_gives_no_mixed_bytes_and_is_followed(s3):
    s3.put("a.zip", archive({"f": noise(2_000_000, 1)}))
    with opened(s3.url("a.zip")) as store:
        old = store.head
        store.refresh()
        assert store.head is old
        reader = old.open(b"f")
        s3.put("a.zip", archive({"f": noise(2_000_000, 2)}))
        with pytest.raises(StoreError, match="has changed"):
            reader.read(1_000_000, 10)
        store.refresh()
        assert contents(store.head) == {b"f": noise(2_000_000, 2)}


def test_what_is_fetched_early_is_of_the_same_version(s3):
    s3.put("a.zip", archive({"f": (old := noise(20 << 20, 1))}))
    with opened(s3.url("a.zip")) as store:
        reader, step = store.head.open(b"f"), 128 << 10
        with pytest.raises(StoreError, match="has changed"):
            for offset in range(0, len(old), step):
                if offset == 1 << 20:
                    s3.put("a.zip", archive({"f": noise(20 << 20, 2)}))
                assert reader.read(offset, step) == old[offset : offset + step]


def test_a_mount_follows_the_object(s3, mount):
    s3.put("a.zip", archive({"f": "old"}))
    mounted = mount(s3.url("a.zip"))
    assert folder_contents(mounted) == {b"f": b"old"}
    s3.put("a.zip", archive({"g": "new"}))
    wait_until((mounted / "g").exists)
    assert (mounted / "g").read_bytes() == b"new"


def test_each_refusal_names_its_cause(s3, web):
    s3.put("empty.zip", b"")
    s3.put("cut.zip", archive({"f": noise(9000)})[:5000])
    for name, cause in {"none": "does not exist", "empty": "empty", "cut": "truncated"}.items():
        with pytest.raises(StoreError, match=cause):
            opened(s3.url(f"{name}.zip"))
    with pytest.raises(StoreError, match="read-only"):
        formats.create(s3.url("new.zip"), Options())
    zipped(web.path, {"f": "1"})
    web.ranges = False
    with pytest.raises(StoreError, match="ranged requests") as caught:
        opened(web.url + "?token=hidden")
    assert "hidden" not in str(caught.value)
