"""Arrays, their `.npy` bytes, and stores that hold them."""

import io
import json

import numpy as np

from backends import formats
from backends.store import Options
from tests.trees import read


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def load(store, path):
    return np.load(io.BytesIO(read(store.head, path)))


def attributes(store, path):
    return json.loads(read(store.head, path))


def opened(location, writable=True):
    return formats.open_store(str(location), Options(writable=writable), "bcolz")


def created(location, layout=None):
    formats.create(str(location), Options(layout=layout), "bcolz")
    return opened(location)


def problems(store):
    return [(each.path, each.reason) for each in store.check(False, lambda _: None)]


def same(one, other):
    one, other = np.asarray(one), np.asarray(other)
    assert (one.dtype, one.shape) == (other.dtype, other.shape)
    assert one.tobytes() == other.tobytes()


def records(length):
    table = np.zeros(length, [("a", "<i4"), ("g", [("b", "<f8"), ("c", ">i2")])])
    table["a"], table["g"]["b"], table["g"]["c"] = np.arange(3 * length).reshape(3, -1)
    return table
