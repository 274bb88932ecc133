"""Set-id bits and capabilities go as they do on the host, and what the kernel's asking costs."""

import ctypes
import itertools
import os
import struct
from contextlib import contextmanager

import pyfuse3
import pytest

from tests.mounting import run

NOBODY, NAME = 65534, "security.capability"
NET_RAW = struct.pack("<5I", 0x2000001, 1 << 13, 0, 0, 0)


def through(flags, change=lambda fd: None):
    def act(path):
        fd = os.open(path, os.O_WRONLY | flags)
        try:
            change(fd)
        finally:
            os.close(fd)

    return act


CHANGES = {
    "write": through(0, lambda fd: os.write(fd, b"new")),
    "append": through(os.O_APPEND, lambda fd: os.write(fd, b"new")),
    "allocate": through(0, lambda fd: os.posix_fallocate(fd, 0, 9000)),
    "ftruncate": through(0, lambda fd: os.ftruncate(fd, 1)),
    "O_TRUNC": through(os.O_TRUNC),
    "open": through(0),
    "truncate": lambda path: os.truncate(path, 1),
    "chown": lambda path: os.chown(path, NOBODY, -1),
    "chgrp": lambda path: os.chown(path, -1, NOBODY),
    "chown to nothing": lambda path: os.chown(path, -1, -1),
    "chmod": lambda path: os.chmod(path, 0o6770),
    "touch": os.utime,
}


@contextmanager
def acting_as(user):
    os.setegid(user), os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0), os.setegid(0)


def outcomes():
    found = {}
    for case in itertools.product(CHANGES, (0, NOBODY), (0o755, 0o6755, 0o6644), (False, True)):
        change, user, mode, is_capable = case
        if (change, user, is_capable) == ("chown to nothing", 0, True):
            continue  # It reaches a daemon just as root's write does.
        with open(name := str(len(found)), "wb", buffering=0) as file:
            os.chown(name, NOBODY, NOBODY)
            file.write(b"old")  # after which the kernel may remember that it has no privileges
        os.chmod(name, mode)
        if is_capable:
            os.setxattr(name, NAME, NET_RAW)
        with acting_as(user):
            CHANGES[change](name)
        found[case] = oct(os.stat(name).st_mode), NAME in os.listxattr(name)
    os.mkdir("shared")
    os.chmod("shared", 0o2775)
    os.chown("shared", NOBODY, NOBODY)
    return found | {"directory": os.stat("shared").st_mode}


@pytest.mark.skipif(os.getuid() != 0, reason="only root can give capabilities and act as another")
def test_a_change_takes_the_privileges_that_it_does_on_the_host(mount, tmp_path, monkeypatch):
    (host := tmp_path / "host").mkdir()
    found = []
    for top in (host, mount(tmp_path / "s.got", "--create", "-o", "allow_other")):
        os.chmod(top, 0o755)
        with monkeypatch.context() as patch:
            patch.chdir(top)
            found.append(outcomes())
    assert found[0]["write", NOBODY, 0o6755, True] == ("0o100755", False)
    assert found[1] == found[0]


def test_a_later_libfuse_spares_writes_the_request_for_capabilities(mount, tmp_path):
    mounted, count = mount(tmp_path / "s.got", "--create"), 500
    run("dd", "if=/dev/zero", f"of={mounted}/f", "bs=4k", f"count={count}")
    requests = mounted.status()["requests"]
    is_later = ctypes.CDLL(pyfuse3.__file__).fuse_version() >= 317
    assert requests["write_data"] == count
    assert requests["getxattr"] <= (5 if is_later else count + 5)
