"""An S3 service on loopback, and a proxy in front of it that counts and spoils requests.

The `s3` fixture gives a fresh bucket, and points this process and its children at the proxy.
The service is MinIO if `minio` is on PATH, else moto, and with `--soak` each in turn. A test that
needs moto has the mark `moto`.
"""

import hashlib
import os
import socket
import threading
import uuid
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest

from tests.s3_servers import KEY, SECRET, names_at_hand, server_named

DROP = "drop"  # close the connection; the service never sees the request
LOSE_REPLY = "lose reply"  # the service acts on the request, then the connection closes
CUT_REPLY = "cut reply"  # the connection closes half way through the reply's body

_CODES = {403: "SignatureDoesNotMatch", 409: "ConditionalRequestConflict", 503: "SlowDown"}


def error_reply(status, code, more=""):
    return status, [], f"<Error><Code>{code}</Code>{more}</Error>".encode()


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
        as_signed = self.path, dict(headers)
        fault = service.fault(request) if service.fault else None
        if isinstance(fault, int):
            # Like S3's, the reply quotes the request's credentials.
            code, quoted = _CODES.get(fault, "InternalError"), headers.get("authorization")
            text = f"<Error><Code>{code}</Code><Message>{quoted} {SECRET}</Message></Error>"
            self.reply(request, fault, [], text.encode())
            return
        if isinstance(fault, tuple):
            self.reply(request, *fault)
            return
        if isinstance(fault, bytes):
            self.reply(request, 200, [], fault)
            return
        if fault != DROP:
            is_intact = (request.path, headers) == as_signed
            send = service.server.forward if is_intact else service.server.ask
            status, reply_headers, data = send(self.command, request.path, body, headers)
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
                self.send_header("x-goog-generation", self.server.service.generation(value))
        if not is_head:
            self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        if not is_head:
            self.wfile.write(data[: len(data) // 2] if cut else data)

    def log_message(self, *_):
        pass


class S3:
    """`requests` lists all that came through the proxy; clear it to count afresh.

    Set `fault` to a function from a `Request` to None, an HTTP status, the bytes of a reply,
    (status, headers, bytes), or one of the faults above. It may also alter the request's path and
    headers, and then the proxy signs the request anew.
    """

    def __init__(self, server="moto"):
        self.server = server_named(server)
        self.bucket = f"test-{uuid.uuid4().hex[:12]}"
        self.requests = []
        self.fault = None
        self.rewrites = 0  # raise it to give every object a new generation, with the same ETag
        assert self.server.ask("PUT", f"/{self.bucket}")[0] == 200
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

    def speak_tls(self, context):
        accept = self._server.get_request
        self._server.get_request = lambda: (
            context.wrap_socket(accept()[0], server_side=True),
            ("", 0),
        )
        self.endpoint = f"https://127.0.0.1:{self.port}"

    def generation(self, e_tag):
        """The number by which GCS would know the version of an object that has this tag."""
        return str(int(e_tag.strip('"')[:12], 16) + self.rewrites)

    def like_gcs(self, request):
        """A `fault` that lays generation numbers over the service."""
        request.headers["authorization"] = f"AWS {KEY}:unchecked"
        request.path = unquote(request.path)
        wanted = request.headers.get("x-goog-if-generation-match")
        if wanted is None:
            return None
        data = self.get(request.path.split("/", 2)[2])
        # The service makes the test again, as one step with the write.
        if data is None:
            request.headers["if-none-match"] = "*"
            return None if wanted == "0" else 412
        e_tag = request.headers["if-match"] = f'"{hashlib.md5(data).hexdigest()}"'
        return None if wanted == self.generation(e_tag) else 412

    @property
    def received(self):
        return sum(request.received for request in self.requests)

    @property
    def sent(self):
        return sum(request.sent for request in self.requests)

    def put(self, key, data):
        """Write an object, past the proxy."""
        assert self.server.ask("PUT", f"/{self.bucket}/{key}", data)[0] == 200

    def get(self, key):
        status, _, data = self.server.ask("GET", f"/{self.bucket}/{key}")
        return data if status == 200 else None

    def delete(self, key):
        assert self.server.ask("DELETE", f"/{self.bucket}/{key}")[0] == 204

    def sizes(self):
        """{key: size} of every object."""
        return self.server.sizes(self.bucket)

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
            "GOOGLE_BASE_URL": self.endpoint,
            "GOOGLE_ALLOW_HTTP": "true",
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
        self.server.empty(self.bucket)


@pytest.fixture
def s3_server(request):
    return "moto" if request.node.get_closest_marker("moto") else names_at_hand()[0]


def pytest_generate_tests(metafunc):
    is_free = "s3_server" in metafunc.fixturenames and not metafunc.definition.get_closest_marker(
        "moto"
    )
    if is_free and metafunc.config.getoption("--soak"):
        metafunc.parametrize("s3_server", names_at_hand())


@pytest.fixture
def s3(s3_server, monkeypatch, tmp_path):
    service = S3(s3_server)
    for name in list(os.environ):
        if name.startswith(("AWS_", "GOOGLE_", "CLOUDSDK_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name, value in service.environment().items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "bucket-cache"))
    yield service
    service.close()
