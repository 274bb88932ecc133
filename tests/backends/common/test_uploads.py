"""An upload that has stalled is tried again, and one that is only slow is left alone."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO

import pytest

from backends.common.remote import Remote, Unreachable, objects
from tests.s3 import DROP

DATA = bytes(range(256)) * 4096


@pytest.fixture
def hang(s3, monkeypatch):
    """hang(N) leaves the next N uploads without a reply."""
    monkeypatch.setattr(objects, "SILENCE_SECONDS", (1, 1))
    monkeypatch.setattr(objects, "UPLOAD_RATE", 64 << 20)
    ended = threading.Event()

    def start(count):
        left = [DROP] * count

        def fault(request):
            if request.method == "PUT" and left:
                left.pop()
                return ended.wait() and DROP
            return None

        s3.fault = fault

    yield start
    ended.set()


@pytest.mark.parametrize(
    "data", [b"small", DATA, BytesIO(DATA * 17)], ids=["small", "large", "in parts"]
)
def test_an_upload_without_a_reply_is_tried_again(s3, hang, data):
    place = Remote(s3.url("p"))
    place.list()
    hang(1)
    place.put("x", data)
    assert s3.get("p/x") == (data if isinstance(data, bytes) else data.getvalue())


def test_uploads_that_all_stall_end_in_an_error(s3, hang, monkeypatch):
    monkeypatch.setenv("FUSEFS_RETRY_SECONDS", "2")
    hang(99)
    with pytest.raises(Unreachable, match="an upload stalled"):
        Remote(s3.url("p")).put("x", DATA)
    assert len(s3.requests) == 2


def test_an_upload_that_ran_out_of_time_gets_longer(s3, monkeypatch):
    monkeypatch.setattr(objects, "SILENCE_SECONDS", (0.4, 0.4))
    monkeypatch.setattr(objects, "UPLOAD_RATE", 2 * len(DATA))
    place = Remote(s3.url("p"))
    place.list()
    s3.fault = lambda _: time.sleep(1.5)  # too slow for the first try, which has a second
    place.put("x", DATA)
    s3.fault = None
    assert s3.get("p/x") == DATA
    assert sum(each.method == "PUT" for each in s3.requests) > 1


def test_a_slow_upload_is_not_cut_off(s3, monkeypatch):
    monkeypatch.setattr(objects, "SILENCE_SECONDS", (4, 4))  # longer than a busy machine stalls
    monkeypatch.setenv("FUSEFS_RETRY_SECONDS", "0")
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 << 10)
        server.settimeout(30)
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.getsockname()[1]}")
        upload = pool.submit(Remote(s3.url("p")).put, "x", DATA)
        with server.accept()[0] as connection, connection.makefile("rb") as stream:
            while stream.readline().strip():
                pass
            for _ in range(64):  # twice the patience in all
                time.sleep(0.125)
                assert len(stream.read(len(DATA) // 64)) == len(DATA) // 64
            connection.sendall(b'HTTP/1.1 200 OK\r\nETag: "0"\r\nContent-Length: 0\r\n\r\n')
            upload.result()
