"""An S3 service on loopback, and a proxy in front of it that counts and spoils requests.

The `s3` fixture gives a fresh bucket, and points this process and its children at the proxy.
"""

import atexit
import http.client
import logging
import os
import socket
import threading
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

# moto fails on a request whose signature happens to hold four slashes, unless the key has more.
KEY = "x/x/x/x/x/x"
SECRET = "dummy-secret-for-tests"

DROP = "drop"  # close the connection; the service never sees the request
LOSE_REPLY = "lose reply"  # the service acts on the request, then the connection closes
CUT_REPLY = "cut reply"  # the connection closes half way through the reply's body

_CODES = {403: "SignatureDoesNotMatch", 409: "ConditionalRequestConflict", 503: "SlowDown"}
# moto checks a precondition and then writes, with no lock between; S3 does both as one step.
_ONE_AT_A_TIME = threading.Lock()


@cache
def _moto_port():
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    atexit.register(server.shutdown)
    return server.server_port


def _ask_moto(method, path, body=None, headers=None):
    connection = http.client.HTTPConnection("127.0.0.1", _moto_port())
    # moto takes any signature, but treats a request without one as anonymous.
    signed = {"Authorization": f"AWS {KEY}:unchecked", "Content-Type": "application/octet-stream"}
    try:
        with _ONE_AT_A_TIME:
            connection.request(method, path, body, headers or signed)
            reply = connection.getresponse()
            return reply.status, reply.getheaders(), reply.read()
    finally:
        connection.close()


def generation(e_tag):
    """The number by which GCS would know the version of an object that has this tag."""
    return str(int(e_tag.strip('"')[:12], 16))


@dataclass
class Request:
    method: str
    path: str
    headers: dict
    sent: int  # bytes of the request's body
    received: int = 0  # bytes of the reply's body
    status: int | None = None


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def forward(self):
        service = self.server.service
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(self.command, self.path, headers, len(body))
        service.requests.append(request)
        fault = service.fault(request) if service.fault else None
        if isinstance(fault, int):
            # Like S3's, the reply quotes the request's credentials.
            code, quoted = _CODES.get(fault, "InternalError"), headers.get("authorization")
            text = f"<Error><Code>{code}</Code><Message>{quoted} {SECRET}</Message></Error>"
            self.reply(request, fault, [], text.encode())
            return
        if isinstance(fault, bytes):
            self.reply(request, 200, [], fault)
            return
        if fault != DROP:
            status, reply_headers, data = _ask_moto(self.command, request.path, body, headers)
            if fault != LOSE_REPLY:
                self.reply(request, status, reply_headers, data, cut=fault == CUT_REPLY)
        if fault:
            self.close_connection = True
            self.connection.shutdown(socket.SHUT_RDWR)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def reply(self, request, status, headers, data, cut=False):
        is_head = self.command == "HEAD"
        request.status, request.received = status, 0 if is_head else len(data)
        self.send_response_only(status)
        skipped = ("connection", "transfer-encoding", *(() if is_head else ("content-length",)))
        for name, value in headers:
            if name.lower() not in skipped:
                self.send_header(name, value)
            if name.lower() == "etag":
                self.send_header("x-goog-generation", generation(value))
        if not is_head:
            self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        if not is_head:
            self.wfile.write(data[: len(data) // 2] if cut else data)

    def log_message(self, *_):
        pass


class S3:
    """`requests` lists all that came through the proxy; clear it to count afresh.

    Set `fault` to a function from a `Request` to None, an HTTP status, the bytes of a reply, or one
    of the faults above. It may also alter the request's path and headers.
    """

    def __init__(self):
        self.bucket = f"test-{uuid.uuid4().hex[:12]}"
        self.requests = []
        self.fault = None
        assert _ask_moto("PUT", f"/{self.bucket}")[0] == 200
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler, bind_and_activate=False)
        self._server.request_queue_size = 64
        self._server.server_bind()
        self._server.server_activate()
        self._server.service = self
        self.port = self._server.server_port
        self.endpoint = f"http://127.0.0.1:{self.port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def url(self, key):
        return f"s3://{self.bucket}/{key}"

    @property
    def received(self):
        return sum(request.received for request in self.requests)

    @property
    def sent(self):
        return sum(request.sent for request in self.requests)

    def put(self, key, data):
        """Write an object, past the proxy."""
        assert _ask_moto("PUT", f"/{self.bucket}/{key}", data)[0] == 200

    def get(self, key):
        status, _, data = _ask_moto("GET", f"/{self.bucket}/{key}")
        return data if status == 200 else None

    def delete(self, key):
        assert _ask_moto("DELETE", f"/{self.bucket}/{key}")[0] == 204

    def sizes(self):
        """{key: size} of every object."""
        return {key: value.size for key, value in self._objects().items()}

    def _objects(self):
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        return s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_bucket(self.bucket).keys

    def environment(self):
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ALLOW_HTTP": "true",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": "us-east-1",
            # No client may go looking for this machine's own credentials.
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_METADATA_ENDPOINT": self.endpoint,
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "BOTO_CONFIG": os.devnull,
            "GOOGLE_BEARER_TOKEN": "dummy",
            "GCE_METADATA_HOST": f"127.0.0.1:{self.port}",
            "GCE_METADATA_IP": f"127.0.0.1:{self.port}",
            "NO_GCE_CHECK": "true",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }

    def boto_config(self, path):
        """Write gsutil's settings for this service to `path`, which goes in `BOTO_CONFIG`."""
        path.write_text(
            f"[Credentials]\naws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}\n"
            f"s3_host = 127.0.0.1\ns3_port = {self.port}\n"
            "[Boto]\nis_secure = False\nhttps_validate_certificates = False\n"
            "[s3]\ncalling_format = boto.s3.connection.OrdinaryCallingFormat\n"
            "[GSUtil]\nsoftware_update_check_period = 0\ndisable_analytics_prompt = True\n"
            f"state_dir = {path.parent / 'gsutil-state'}\n"
        )
        return str(path)

    def close(self):
        self._server.shutdown()
        self._server.server_close()
        for key in self.sizes():
            self._objects().pop(key)


@pytest.fixture
def s3(monkeypatch, tmp_path):
    service = S3()
    for name in list(os.environ):
        if name.startswith(("AWS_", "GOOGLE_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name, value in service.environment().items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "bucket-cache"))
    yield service
    service.close()
