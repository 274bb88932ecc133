"""Content stores built and read without the backend, and real brokers."""

import base64
import hashlib
import json
import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from backends import formats
from backends.store import Options
from backends.waiting import this_thread
from tests.mounting import run, wait_until

needs_flux = pytest.mark.skipif(not shutil.which("flux"), reason="flux is not on PATH")


def treeobj(kind, data, ver=1):
    return {"ver": ver, "type": kind, "data": data}


def val(data):
    return treeobj("val", base64.b64encode(data).decode())


def ref_of(data):
    return "sha1-" + hashlib.sha1(data).hexdigest()


class FilesStore:
    """A `content.files` folder, written by hand."""

    def __init__(self, folder):
        self.path = folder / "content.files"
        self.path.mkdir(exist_ok=True)

    def blob(self, data):
        (self.path / ref_of(data)).write_bytes(data)
        return ref_of(data)

    def valref(self, *pieces):
        return treeobj("valref", [self.blob(piece) for piece in pieces])

    def dirref(self, entries, kind="dir"):
        return treeobj("dirref", [self.blob(json.dumps(treeobj(kind, entries)).encode())])

    def root(self, entries, **options):
        checkpoint = {"version": 1, "rootref": self.dirref(entries)["data"][0], "sequence": 1}
        (self.path / "kvs-primary").write_text(json.dumps(checkpoint))
        return opened(self.path, **options)


def opened(location, **options):
    return formats.open_store(str(location), Options(**options), "flux")


def created(location, **options):
    formats.create(str(location), Options(), "flux")
    return opened(location, writable=True, **options)


@contextmanager
def impatient():
    """As on the thread of a mount that must not wait."""
    this_thread.may_wait = False
    try:
        yield
    finally:
        this_thread.may_wait = True


def problems(store):
    return list(store.check(False, lambda _: None))


def stored_object(store, path):
    return json.loads(store.head.entry(path))


def sql(location, statement, *values):
    with closing(sqlite3.connect(location, isolation_level=None)) as connection:
        return connection.execute(statement, values).fetchall()


def flux_environment():
    """Nothing of an instance that the tests themselves may be running in."""
    outer = ("FLUX_", "PMI", "SLURM")
    return {name: value for name, value in os.environ.items() if not name.startswith(outer)}


class Broker:
    """A one-broker instance, which listens only on a socket in a private folder."""

    def __init__(self, state, *attributes):
        self._rundir = Path(tempfile.mkdtemp(prefix="flux-"))  # a socket's path must be short
        self.uri = f"local://{self._rundir}/local-0"
        self.location = f"flux:{self.uri}"
        self.env = flux_environment() | {"FLUX_URI": self.uri}
        state.mkdir(exist_ok=True)
        settings = [f"statedir={state}", f"rundir={self._rundir}", *attributes]
        self.process = subprocess.Popen(
            ["flux", "broker", *(f"-S{each}" for each in settings), "sh", "-c", "echo; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=flux_environment(),
        )
        if not self.process.stdout.readline():
            self.stop()
            raise ChildProcessError("the broker did not start")

    def flux(self, *args, **options):
        return run("flux", *args, env=self.env, **options).stdout.strip()

    def get(self, key, *flags):
        command = ["flux", "kvs", "get", "--raw", *flags, key]
        return subprocess.run(command, env=self.env, capture_output=True, check=True).stdout

    def put(self, key, data, *flags):
        command = ["flux", "kvs", "put", "--raw", *flags, f"{key}=-"]
        subprocess.run(command, env=self.env, input=data, check=True)

    def keys(self, key):
        return set(self.flux("kvs", "ls", "-1", key).split("\n")) - {""}

    def stop(self):
        self.process.stdin.close()
        wait_until(lambda: self.process.poll() is not None)
        self.process.stdout.close()
        shutil.rmtree(self._rundir, ignore_errors=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
