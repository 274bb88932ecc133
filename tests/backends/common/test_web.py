"""Archives on web servers as they come, and addresses that hold secrets."""

import re
import ssl
import threading
from base64 import b64encode
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from pathlib import Path

import pytest

import fusefs
from backends.common.remote import Remote
from backends.common.urls import public_name
from backends.errors import StoreError
from tests.backends.zip.archives import zipped
from tests.mounting import COMMAND, run

ARCHIVE = zipped(BytesIO(), {"f": "x"}).getvalue()
BASIC = "Basic " + b64encode(b"me:hid/den").decode()


class Handler(BaseHTTPRequestHandler):
    """The path says how to behave."""

    protocol_version = "HTTP/1.1"

    def handle(self):
        with suppress(OSError):
            super().handle()

    def do_GET(self):
        password = self.headers["Authorization"]
        self.server.seen.append((self.path, password, self.client_address[1]))
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        body, status = ARCHIVE[first : last + 1], 206
        first += "shifted" in self.path
        headers = {"Content-Range": f"bytes {first}-{first + len(body) - 1}/{len(ARCHIVE)}"}
        if self.path.startswith("/to/"):
            status, headers = 302, {"Location": self.path[4:] or self.path}
        elif "private" in self.path and password != BASIC:
            status = 401
        elif "?" in self.path and not self.path.endswith("=hidden/"):
            status = 403
        if "chunked" in self.path:
            body = body[: -1 if "short" in self.path else None]
            body = b"".join(b"1\r\n%c\r\n" % byte for byte in body) + b"0\r\n\r\n"
            headers["Transfer-Encoding"] = "chunked"
        else:
            headers["Content-Length"] = len(body)
        self.send_response_only(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    monkeypatch.setenv("FUSEFS_RETRY_SECONDS", "0")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.host = [], f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    "address", ["me:hid%2Fden@{}/private.zip", "{}/a.zip?token=hidden/", "{}/chunked.zip"]
)
def test_an_archive_is_read_over_one_connection(web, address):
    with fusefs.open(f"http://{address.format(web.host)}") as store:
        assert store.get("f") == b"x"
    assert len(web.seen) > 1 and len({port for *_, port in web.seen}) == 1


def test_a_password_follows_a_redirect_only_to_its_own_server(web):
    Remote(f"http://me:hid%2Fden@{web.host}/to//private.zip").view("", 0, 1)
    Remote(f"http://me:hid%2Fden@{web.host}/to/http://localhost:{web.server_port}/a").view("", 0, 1)
    assert [password for _, password, _ in web.seen] == [BASIC, BASIC, BASIC, None]


def test_a_password_is_sent_in_utf8_and_none_comes_from_netrc(web, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("default login other password other")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    Remote(f"http://me:%E2%82%AC@{web.host}/a").view("", 0, 1)
    Remote(f"http://{web.host}/to//a").view("", 0, 1)
    euro = "Basic " + b64encode("me:€".encode()).decode()
    assert [password for _, password, _ in web.seen] == [euro, None, None]


def test_a_certificate_must_be_trusted(web, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key", tmp_path / "certificate"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    run("openssl", *request.split(), "-keyout", key, "-out", certificate)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    accept = web.get_request
    web.get_request = lambda: (context.wrap_socket(accept()[0], server_side=True), ("", 0))
    with pytest.raises(StoreError, match="untrusted certificate"):
        Remote(f"https://{web.host}/a.zip").view("", 0, 2)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    assert Remote(f"https://{web.host}/a.zip").view("", 0, 2)[0] == b"PK"
    with pytest.raises(StoreError, match="unencrypted"):
        Remote(f"https://{web.host}/to/http://{web.host}/a.zip").view("", 0, 2)


def test_a_proxy_is_used(web, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://{web.host}")
    monkeypatch.setenv("no_proxy", "none.invalid")
    Remote(url := f"http://localhost:{web.server_port}/a.zip").view("", 0, 1)
    assert web.seen[0][0] == url


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("me:hidden@{}/private.zip", "HTTP 401"),
        ("me:hidden/hidden@{}/private.zip", "write / as %2F"),
        ("{}/a.zip?token=hidden", "HTTP 403"),
        ("{}/shifted.zip", "ranged requests"),
        ("{}/chunked-short.zip", "wrong length"),
        ("{}/to/", "more than 10 times"),
        ("{}/to/file:///a", "unencrypted or malformed"),
    ],
)
def test_a_refusal_names_its_cause_and_no_secret(web, address, cause):
    with pytest.raises(StoreError, match=cause) as caught:
        Remote(f"http://{address.format(web.host)}").view("", 0, 9)
    assert "hidden" not in str(caught.value)


@pytest.mark.parametrize(
    ("address", "shown"),
    [
        ("https://me:p@ss@host:8/a@b.zip?sig=1@2#3", "https://host:8/a@b.zip"),
        ("https://host?sig=a/b", "https://host"),
        ("https://token@[::1]:8/a", "https://[::1]:8/a"),
        ("https://me:p?s/s@host/a", "https://host/a"),
        ("s3://key:sec/ret@bucket/a", "s3://bucket/a"),
        ("s3://bucket/a:b@c?d", "s3://bucket/a:b@c?d"),
        ("/a:b@c?d", "/a:b@c?d"),
    ],
)
def test_the_public_name_of_an_address(address, shown):
    assert public_name(address) == shown


def test_a_mount_shows_its_secrets_nowhere(web, mount):
    mounted = mount(f"http://me:hid%2Fden@{web.host}/private.zip?sig=hidden/", "--debug")
    assert (mounted / "f").read_bytes() == b"x"
    assert run(COMMAND, "check", mounted / "").stdout == "ok\n"
    status = run(COMMAND, "status", "--json", mounted / "").stdout
    pid = re.search(r'"pid": ?(\d+)', status)[1]
    for text in (
        status,
        run(COMMAND, "status", mounted / "").stdout,
        run("findmnt", "-no", "SOURCE,OPTIONS", mounted).stdout,
        Path(f"/proc/{pid}/cmdline").read_text(),
        mounted.log.read_text(),
    ):
        assert f"http://{web.host}/private.zip" in text
        assert "hidden" not in text and "hid%2Fden" not in text
