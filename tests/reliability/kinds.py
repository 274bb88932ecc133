"""Each way in which a store lies on disk, since each has a commit path of its own."""

import io
import os
from pathlib import Path
from unittest import mock

import numpy as np
from msgspec import Struct

from backends import formats
from backends.got.packs import keyfile
from backends.store import Options
from tests.mounting import WITH_HISTORY

NPY_HEADER = 128
PASSWORD = b"correct horse"  # as the commands of `forking` have it


def cheap_keys():
    """A store says what its password costs to try, so one made meanwhile opens quickly anywhere."""
    return mock.patch.object(keyfile, "COST", keyfile.Cost(4, 8, 1))


class Kind(Struct, frozen=True):
    format: str
    name: str  # of the store's file or folder
    layout: str | None = None
    encrypt: bool = False

    @property
    def has_history(self):
        return self.format in WITH_HISTORY

    def create(self, folder):
        """In a folder of its own, which also takes the files that a format keeps beside it."""
        os.makedirs(folder, exist_ok=True)
        options = Options(layout=self.layout, encrypt=self.encrypt, password=lambda: PASSWORD)
        with cheap_keys():
            formats.create(str(Path(folder, self.name)), options, self.format)
        return Path(folder, self.name)


KINDS = {
    "got": Kind("got", "s.got"),
    "got-encrypted": Kind("got", "s.got", encrypt=True),
    "zip": Kind("zip", "s.zip"),
    "flux": Kind("flux", "s.sqlite"),
    "flux-files": Kind("flux", "content.files"),
    "bcolz": Kind("bcolz", "s.bcolz"),
    "bcolz-superchunk": Kind("bcolz", "s.bcolz", "superchunk"),
    "dir": Kind("dir", "s.zarr"),
}


def open_store(location, writable=False, branch=None):
    options = Options(writable=writable, branch=branch, password=lambda: PASSWORD)
    return formats.open_store(str(location), options)


def problems(store, repair=False):
    return [each for each in store.check(repair, lambda _: None) if not each.repaired]


def npy_header(length):
    """Of an array of bytes, which bcolz stores in chunks and the others like any file."""
    out = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        out, {"descr": "|u1", "fortran_order": False, "shape": (length,)}
    )
    return out.getvalue()


def noise(rng, size):
    """Some of it compresses and some does not."""
    if rng.random() < 0.5:
        return rng.randbytes(size)
    return (rng.randbytes(251) * (size // 251 + 1))[:size]
