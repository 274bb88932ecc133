"""A working tree driven at random beside a model of it in memory."""

import errno
import random
import stat
from collections import Counter

from backends import formats
from backends.errors import Refused
from backends.store import Options
from backends.tree import Info
from tests.mounting import SUFFIXES

FILE, DIR = Info(stat.S_IFREG | 0o644), Info(stat.S_IFDIR | 0o755)
WRONG_BY_POSIX = {
    getattr(errno, name)
    for name in ("EEXIST", "EINVAL", "EISDIR", "ENOENT", "ENOTDIR", "ENOTEMPTY", "EPERM")
}


def open_new(tmp_path, format="got"):
    location = str(tmp_path / f"s{SUFFIXES[format]}")
    formats.create(location, Options())
    return formats.open_store(location, Options(writable=True))


def opened(tree, name, data, truncating=False):
    node = tree.lookup(tree.root, name) or tree.create(tree.root, name, FILE)
    tree.files.open(node, writing=True, truncating=truncating)
    tree.files.write(node, 0, data)
    return node


def shown(tree, directory=None, prefix=b""):
    found = {}
    for name, node in tree.entries(directory or tree.root):
        if node.info.is_dir:
            found |= {prefix + name: None} | shown(tree, node, prefix + name + b"/")
        else:
            found[prefix + name] = bytes(tree.files.read(node, 0, 1 << 20))
    return found


def flatten(model, prefix=b""):
    found = {}
    for name, value in model.items():
        if isinstance(value, dict):
            found |= {prefix + name: None} | flatten(value, prefix + name + b"/")
        else:
            found[prefix + name] = bytes(value)
    return found


class Model:
    """A dict for a directory, a bytearray for a file. It follows each call that succeeds."""

    def __init__(self, tree, seed):
        self.tree, self.rng, self.root, self.open = tree, random.Random(seed), {}, []
        self.done = Counter()

    def place(self):
        node, model = self.tree.root, self.root
        while isinstance(model.get(name := self.rng.choice([b"a", b"b", b"c"])), dict):
            if self.rng.random() < 0.35:
                break
            node, model = self.tree.lookup(node, name), model[name]
        return node, model, name

    def steps(self, count):
        actions = [self.make, self.make, self.remove, self.rename, self.rename, self.exchange]
        actions += [self.link, self.open_file, self.close, self.write, self.write, self.truncate]
        for _ in range(count):
            action, before = self.rng.choice(actions), flatten(self.root)
            try:
                action(*self.place())
            except Refused as error:
                assert error.errno in WRONG_BY_POSIX
            self.done[action.__name__] += flatten(self.root) != before

    def make(self, directory, model, name):
        is_dir = self.rng.random() < 0.5
        self.tree.create(directory, name, DIR if is_dir else FILE)
        model[name] = {} if is_dir else bytearray()
        self.open_file(directory, model, name)

    def remove(self, directory, model, name):
        self.tree.remove(directory, name, isinstance(model.get(name), dict))
        del model[name]

    def rename(self, directory, model, name):
        to, other, new_name = self.place()
        self.tree.rename((directory, name), (to, new_name))
        if other.get(new_name) is not model[name]:
            other[new_name] = model.pop(name)

    def exchange(self, directory, model, name):
        to, other, new_name = self.place()
        self.tree.exchange((directory, name), (to, new_name))
        model[name], other[new_name] = other[new_name], model[name]

    def link(self, directory, model, name):
        to, other, new_name = self.place()
        if name in model:
            self.tree.link(self.tree.lookup(directory, name), to, new_name)
            other[new_name] = model[name]

    def open_file(self, directory, model, name):
        if isinstance(model.get(name), bytearray) and len(self.open) < 4:
            node = self.tree.lookup(directory, name)
            self.tree.files.open(node, writing=True)
            self.open.append((node, model[name]))

    def close(self, *_):
        if self.open:
            node, _ = self.open.pop(self.rng.randrange(len(self.open)))
            self.tree.files.close(node, writing=True)

    def write(self, *_):
        if self.open:
            (node, data), offset = self.rng.choice(self.open), self.rng.randrange(200)
            new = self.rng.randbytes(self.rng.randrange(1, 60))
            self.tree.files.write(node, offset, new)
            data[:] = data.ljust(offset, b"\0")
            data[offset : offset + len(new)] = new

    def truncate(self, *_):
        if self.open:
            (node, data), size = self.rng.choice(self.open), self.rng.randrange(200)
            self.tree.files.truncate(node, size)
            data[:] = data[:size].ljust(size, b"\0")

    def compare(self):
        assert shown(self.tree) == flatten(self.root)
        for node, data in self.open:
            assert bytes(self.tree.files.read(node, 0, 999)) == data
