"""Making archives, and judging ours with programs that we did not write."""

import os
import random
import shutil
import struct
import tempfile
import warnings
import zipfile
import zlib

import pytest

from backends import formats
from backends.store import Options
from tests.mounting import run
from tests.trees import contents, folder_contents

TESTERS = [("unzip", "-tq"), ("7z", "t"), ("bsdtar", "-tf"), ("jar", "tf")]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def prose(size, seed=0):
    rng = random.Random(seed)
    words = [bytes(rng.choices(b"etaoinshrdlu", k=rng.randint(2, 9))) for _ in range(999)]
    page = b" ".join(rng.choices(words, k=20_000))
    return b"".join(b"%d%b" % (at, page) for at in range(size // len(page) + 1))[:size]


def tool(*command, **options):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    return run(*command, **options)


def opened(path, **options):
    return formats.open_store(str(path), Options(**options), "zip")


def created(path):
    formats.create(str(path), Options(), "zip")
    return opened(path, writable=True)


def shown(path, **options):
    with opened(path, **options) as store:
        return contents(store.head)


def files_of(tree):
    return {path: data for path, data in tree.items() if data is not None}


def problems(store):
    return list(store.check(False, lambda _: None))


def zipped(path, files, method=zipfile.ZIP_STORED, comment=b""):
    """An archive by Python's zipfile. `files` is a mapping, or pairs."""
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        archive.comment = comment
        for name, data in files.items() if isinstance(files, dict) else files:
            archive.writestr(name, data)
    return path


def raw_entry(name, data=b"x", packed=None, method=0, host=0, flags=0, extra=b"", external=0):
    packed = data if packed is None else packed
    sizes = (zlib.crc32(data), len(packed), len(data), len(name), len(extra))
    shared = struct.pack("<HHHIIIIHH", 20, flags, method, 0, *sizes)
    local = b"PK\3\4" + shared + name + extra + packed
    central = b"PK\1\2" + bytes([20, host]) + shared + struct.pack("<HHHI", 0, 0, 0, external)
    return local, central, name + extra


def assembled(path, *entries):
    """An archive of `raw_entry` results, for what zipfile refuses to write."""
    body = directory = b""
    for local, central, rest in entries:
        directory += central + struct.pack("<I", len(body)) + rest
        body += local
    counts = (len(entries), len(entries), len(directory), len(body), 0)
    path.write_bytes(body + directory + b"PK\5\6" + struct.pack("<4xHHIIH", *counts))
    return path


def flip(path, offset):
    with open(path, "r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)
        os.pwrite(file.fileno(), bytes([byte[0] ^ 0x55]), offset)


def by_zipfile(path):
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        return {name.encode(): archive.read(name) for name in names}


def passes_every_tool(path):
    for command in TESTERS:
        output = tool(*command, path)
        assert "warning" not in (output.stdout + output.stderr).lower(), output
    with zipfile.ZipFile(path) as archive:
        assert archive.testzip() is None
        assert len(set(archive.namelist())) == len(archive.namelist())


def extracted(path):
    with tempfile.TemporaryDirectory() as folder:
        tool("unzip", "-q", path, "-d", folder)
        return folder_contents(folder)


def streamed_names(path):
    """The entries that a reader meets which cannot seek, and so never sees the directory."""
    done = tool("sh", "-c", 'cat "$0" | bsdtar -tf -', path)
    assert done.stderr == ""
    return done.stdout.splitlines()
