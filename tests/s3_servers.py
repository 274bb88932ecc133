"""The S3 servers behind the `s3` fixture. Each starts once in a test process, on loopback."""

import atexit
import http.client
import logging
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path
from urllib.parse import parse_qsl, quote
from xml.etree import ElementTree

from backends.common.libc import libc

# moto fails on a request whose signature happens to hold four slashes, unless the key has more.
KEY = "x/x/x/x/x/x"
SECRET = "dummy-secret-for-tests"
_PR_SET_PDEATHSIG = 1


class _Server:
    turn = nullcontext()

    def forward(self, method, path, body, headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        try:
            with self.turn:
                connection.request(method, path, body, headers)
                reply = connection.getresponse()
                return reply.status, reply.getheaders(), reply.read()
        finally:
            connection.close()

    def ask(self, method, path, body=None, headers=None):
        """As the server's owner, whatever `headers` were signed with."""
        headers = headers or {"content-type": "application/octet-stream"}
        return self.forward(method, path, body, self.signed(method, path, body, headers))


class Moto(_Server):
    name = "moto"
    # moto checks a precondition and then writes, with no lock between; S3 does both as one step.
    turn = threading.Lock()

    def __init__(self):
        from moto.moto_server.werkzeug_app import create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        atexit.register(server.shutdown)
        self.port = server.server_port

    def signed(self, method, path, body, headers):
        # moto takes any signature, but treats a request without one as anonymous.
        return headers | {"authorization": f"AWS {KEY}:unchecked"}

    def sizes(self, bucket):
        return {key: value.size for key, value in self._objects(bucket).items()}

    def empty(self, bucket):
        for key in self.sizes(bucket):
            self._objects(bucket).pop(key)

    def _objects(self, bucket):
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        return s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_bucket(bucket).keys


class Minio(_Server):
    name = "minio"

    def __init__(self):
        folder = Path(tempfile.mkdtemp(prefix="minio-"))
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        settings = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "MINIO_ROOT_USER": KEY,
            "MINIO_ROOT_PASSWORD": SECRET,
            "MINIO_UPDATE": "off",
            "MINIO_CALLHOME_ENABLE": "off",
            "MINIO_BROWSER": "off",
        }
        with open(folder / "log", "wb") as log:
            process = subprocess.Popen(
                ["minio", "server", "--quiet", "--address", f"127.0.0.1:{self.port}", "data"],
                cwd=folder,
                env=settings,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                # So that it ends even if the tests are killed.
                preexec_fn=lambda: libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
            )
        atexit.register(self._stop, os.getpid(), process, folder)
        deadline = time.monotonic() + 120
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(ConnectionError):
                if self.ask("PUT", "/ready")[0] == 200:
                    return
            time.sleep(0.05)
        raise RuntimeError(f"minio did not start:\n{(folder / 'log').read_text()}")

    def _stop(self, owner, process, folder):
        if os.getpid() == owner:
            process.kill()
            process.wait()
            shutil.rmtree(folder, ignore_errors=True)

    def signed(self, method, path, body, headers):
        from botocore.auth import S3SigV4Auth
        from botocore.awsrequest import AWSRequest
        from botocore.credentials import Credentials

        host = f"127.0.0.1:{self.port}"
        path, _, query = path.partition("?")
        fields = dict(parse_qsl(query, keep_blank_values=True))
        headers = headers | {"host": host}
        request = AWSRequest(method, f"http://{host}{path}", headers, body, params=fields)
        del request.headers["date"]
        S3SigV4Auth(Credentials(KEY, SECRET), "s3", "us-east-1").add_auth(request)
        return dict(request.headers)

    def sizes(self, bucket):
        found = {}
        while True:
            after = quote(next(reversed(found), ""), safe="")
            status, _, text = self.ask("GET", f"/{bucket}?list-type=2&start-after={after}")
            assert status == 200, text
            page = ElementTree.fromstring(text)
            for each in page.iterfind("{*}Contents"):
                found[each.findtext("{*}Key")] = int(each.findtext("{*}Size"))
            if page.findtext("{*}IsTruncated") != "true":
                return found

    def empty(self, bucket):
        self.ask("DELETE", f"/{bucket}", headers={"x-minio-force-delete": "true"})


def names_at_hand():
    """The most real one first."""
    return ["minio", "moto"] if shutil.which("minio") else ["moto"]


@cache
def server_named(name):
    return {"moto": Moto, "minio": Minio}[name]()
