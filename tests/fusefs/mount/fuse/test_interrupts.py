"""A program that waits for a silent server can be ended, and a harmless signal fails nothing."""

import errno
import io
import mmap
import os
import random
import signal
import subprocess
import sys
import threading
import time
import zipfile
from contextlib import contextmanager

import pytest

from backends import formats
from backends.store import Options
from tests.mounting import run, wait_until
from tests.trees import put

# It calls libc itself, since Python would try again after EINTR. The handler of SIGINT returns.
PROGRAM = """
import ctypes, os, signal, sys
libc, (call, path) = ctypes.CDLL(None, use_errno=True), map(os.fsencode, sys.argv[1:])
for number in (signal.SIGALRM, signal.SIGINT):
    signal.signal(number, lambda *_: None)
buffer = ctypes.create_string_buffer(4096)
fd = os.open(path, os.O_RDONLY) if call in (b"read", b"readdir", b"fsync") else None
more_names = lambda: libc.getdents64(fd, buffer, 4096)
print(flush=True)
input()
result = {
    b"lookup": lambda: libc.access(path, 0),
    b"open": lambda: libc.open(path, os.O_RDONLY),
    b"read": lambda: libc.pread(fd, buffer, 4096, ctypes.c_long(7 << 19)),
    b"readdir": lambda: next(n for n in iter(more_names, None) if n <= 0),
    b"fsync": lambda: libc.fsync(fd),
}[call]()
sys.exit(ctypes.get_errno() if result < 0 else 0)
"""
DATA = random.Random(0).randbytes(4 << 20)


@contextmanager
def silence(s3):
    """It yields an event that is set once somebody waits."""
    is_waiting, may_go_on = threading.Event(), threading.Event()

    def hold(request):
        is_waiting.set()
        may_go_on.wait(120)

    s3.fault = hold
    try:
        yield is_waiting
    finally:
        s3.fault = None
        may_go_on.set()


@contextmanager
def waiting(s3, call, path):
    words, pipe = [sys.executable, "-S", "-c", PROGRAM, call, path], subprocess.PIPE
    with subprocess.Popen(words, stdin=pipe, stdout=pipe, bufsize=0) as program:
        assert program.stdout.readline()
        with silence(s3) as is_waiting:
            program.stdin.write(b"\n")
            assert is_waiting.wait(20)
            wait_until(lambda: is_in_a_call_to_the_mount(program), 20)
            yield program


def is_in_a_call_to_the_mount(program):
    with open(f"/proc/{program.pid}/wchan") as place:
        return place.read().startswith(("request_wait", "fuse", "folio_wait", "wait_on_page"))


def survives_a_harmless_signal(program):
    program.send_signal(signal.SIGALRM)
    time.sleep(0.25)  # for a wrong answer to arrive
    return program.poll() is None


@pytest.fixture
def cold(mount, tmp_path):
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cold cache")}
    return lambda *words: mount(*words, env=env)


@pytest.fixture
def bucket(s3, cold):
    rng = random.Random(0)
    names = sorted(rng.randbytes(120).hex() for _ in range(6000))
    formats.create(s3.url("store"), Options())
    with formats.open_store(s3.url("store"), Options(writable=True)) as store:
        put(store, {b"big": DATA} | {f"many/{name}".encode(): b"" for name in names})
    return cold(s3.url("store")), names


@pytest.mark.parametrize("call", ["lookup", "readdir", "read", "fsync"])
def test_a_wait_for_a_bucket_outlasts_a_harmless_signal_but_not_a_kill(call, s3, bucket):
    mounted, names = bucket
    if call == "fsync":
        (mounted / "new").write_bytes(b"kept")
    paths = {"lookup": f"many/{names[3000]}", "readdir": "many", "read": "big", "fsync": "new"}
    with waiting(s3, call, mounted / paths[call]) as program:
        assert survives_a_harmless_signal(program)
        program.kill()
        assert program.wait(10) == -signal.SIGKILL
    assert sorted(os.listdir(mounted / "many")) == names
    assert (mounted / "big").read_bytes() == DATA
    if call == "fsync":
        mounted.remount()
        assert (mounted / "new").read_bytes() == b"kept"


@pytest.mark.parametrize(
    ("number", "code"),
    [(signal.SIGINT, errno.EINTR), (signal.SIGTERM, -signal.SIGTERM), (signal.SIGALRM, 0)],
)
def test_a_wait_ends_as_the_signal_asks(number, code, s3, bucket):
    mounted, names = bucket
    with waiting(s3, "open", path := mounted / f"many/{names[3000]}") as program:
        if code:
            program.send_signal(number)
            program.wait(10)
        else:
            assert survives_a_harmless_signal(program)
    assert program.returncode == code
    assert path.read_bytes() == b""


def test_a_reader_of_a_remote_zip_can_be_ended(s3, cold):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in "abc":
            archive.writestr(name, DATA)
    s3.put("a.zip", buffer.getvalue())
    mounted = cold(s3.url("a.zip"))
    with waiting(s3, "read", mounted / "b") as program:
        program.terminate()
        assert program.wait(10) == -signal.SIGTERM
    assert (mounted / "b").read_bytes() == DATA


def test_mapped_pages_outlive_a_program_that_is_killed_as_it_syncs_them(s3, cold):
    mounted = cold(s3.url("store"), "--create")
    (mounted / "f").write_bytes(bytes(8192))
    run("sync", mounted / "f")
    with open(mounted / "f", "r+b") as file, mmap.mmap(file.fileno(), 0) as pages:
        pages[:] = DATA[:8192]
        with waiting(s3, "fsync", mounted / "f") as program:
            program.kill()
            program.wait(10)
    mounted.remount()
    assert (mounted / "f").read_bytes() == DATA[:8192]
