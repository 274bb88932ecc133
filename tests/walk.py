"""A seeded random walk over POSIX calls, made on two directories that must agree throughout."""

import ctypes
import errno
import mmap
import os
import random
import stat
from collections import Counter

from tests.trees import folder_contents

NAMES = [b"a", b"a.b", b"c", b"\xff d"]
NOREPLACE, EXCHANGE = 1, 2
_AT_CWD = -100
_CLOSED = 1 << 30
_NOTHING = "nothing to do"
OPERATIONS = (
    *("open", "close", "save", "write", "read", "truncate", "store", "fsync", "fstat", "stat"),
    *("list", "mkdir", "rmdir", "unlink", "rename", "link", "symlink", "chmod"),
)
_libc = ctypes.CDLL(None, use_errno=True)


def renameat2(old, new, flags):
    if _libc.renameat2(_AT_CWD, os.fsencode(old), _AT_CWD, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def _described(result):
    size = None if stat.S_ISDIR(result.st_mode) else (result.st_size, result.st_nlink)
    return result.st_mode, size


class Side:
    """One of the two directories. Each method is an operation, whose result is compared."""

    def __init__(self, top):
        self.top, self.files = os.fsencode(top) + b"/", {}

    def open(self, slot, path, flags):
        self.close(slot)
        self.files[slot] = os.open(self.top + path, flags | os.O_NOFOLLOW, 0o644)

    def close(self, slot):
        if slot in self.files:
            os.close(self.files.pop(slot))

    def save(self, path, data):
        self.open("saving", path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        self.write("saving", 0, data)
        self.close("saving")

    def write(self, slot, offset, data):
        return os.pwrite(self.files.get(slot, _CLOSED), data, offset)

    def read(self, slot, offset, size):
        # Or the kernel would answer most reads from what it has cached.
        os.posix_fadvise(self.files.get(slot, _CLOSED), 0, 0, os.POSIX_FADV_DONTNEED)
        return os.pread(self.files[slot], size, offset)

    def truncate(self, slot, size):
        os.ftruncate(self.files.get(slot, _CLOSED), size)

    def store(self, slot, offset, data):
        size = os.fstat(self.files.get(slot, _CLOSED)).st_size
        if offset + len(data) <= size and data:
            with mmap.mmap(self.files[slot], size) as mapped:
                mapped[offset : offset + len(data)] = data
            return None
        return _NOTHING

    def fsync(self, slot):
        os.fsync(self.files.get(slot, _CLOSED))

    def fstat(self, slot):
        return _described(os.fstat(self.files.get(slot, _CLOSED)))

    def stat(self, path):
        return _described(os.lstat(self.top + path))

    def list(self, path):
        return sorted(os.listdir(self.top + path))

    def mkdir(self, path):
        os.mkdir(self.top + path, 0o755)

    def rmdir(self, path):
        os.rmdir(self.top + path)

    def unlink(self, path):
        os.unlink(self.top + path)

    def rename(self, old, new, flags):
        renameat2(self.top + old, self.top + new, flags)

    def link(self, old, new):
        os.link(self.top + old, self.top + new, follow_symlinks=False)

    def symlink(self, path):
        os.symlink(b"no/where", self.top + path)

    def chmod(self, path, mode):
        os.chmod(self.top + path, mode)

    def close_all(self):
        for slot in list(self.files):
            self.close(slot)


class Walk:
    def __init__(self, seed, host, mounted):
        self.rng = random.Random(seed)
        self.host, self.mounted = Side(host), Side(mounted)
        self.history = []
        self.succeeded, self.errors = Counter(), Counter()

    def path(self):
        """Mostly one that exists or could be made, since a walk of ENOENTs would prove little."""
        rng, parts = self.rng, [self.rng.choice(NAMES)]
        while rng.random() < (0.75 if os.path.isdir(self.host.top + b"/".join(parts)) else 0.03):
            parts.append(rng.choice(NAMES))
        return b"/".join(parts)

    def empty_folder(self):
        """A random path is so seldom one that `rmdir` might never succeed."""
        top = self.host.top
        empty = [path[len(top) :] for path, *inside in os.walk(top) if not any(inside)]
        return self.rng.choice(sorted(filter(None, empty)) or [self.path()])

    def choose(self):
        rng = self.rng
        slot, offset = rng.randrange(3), rng.choice([0, rng.randrange(50), rng.randrange(300_000)])
        # Mostly one that is open, since EBADF comes from the kernel and never reaches the mount.
        used = rng.choice([*self.host.files] * 5 + [slot])
        data = rng.randbytes(rng.choice([0, 1, 47, 5000, 150_000]))
        extra = rng.choice([0, 0, 0, os.O_TRUNC, os.O_EXCL, os.O_APPEND])
        return rng.choice(
            [
                *[("open", slot, self.path(), os.O_RDWR | os.O_CREAT | extra)] * 2,
                *[("write", used, offset, data)] * 3,
                *[("rename", self.path(), self.path(), rng.choice([0, 0, NOREPLACE, EXCHANGE]))]
                * 4,
                *[("mkdir", self.path())] * 2,
                *[("unlink", self.path())] * 2,
                ("save", self.path(), data),
                ("close", slot),
                ("read", used, offset, 200_000),
                ("truncate", used, offset),
                ("store", used, offset, data[:5000]),
                ("fsync", used),
                ("fstat", used),
                ("stat", self.path()),
                ("list", self.path()),
                ("rmdir", self.path()),
                ("link", self.path(), self.path()),
                ("symlink", self.path()),
                ("chmod", self.path(), rng.choice([0o700, 0o755, 0o777])),
            ]
        )

    def step(self):
        name, *arguments = self.choose()
        if name == "rmdir" and self.rng.random() < 0.3:
            arguments = [self.empty_folder()]
        brief = [
            len(each) if isinstance(each, bytes) and len(each) > 40 else each for each in arguments
        ]
        self.history.append((name, *brief))
        expected, found = (_outcome(side, name, arguments) for side in (self.host, self.mounted))
        assert found == expected, self.history[-25:]
        if isinstance(found, str):
            self.errors[found] += 1
        else:
            self.succeeded[name] += 1

    def assert_did_enough(self):
        """Two sides that refuse everything agree too."""
        steps = len(self.history)
        assert self.succeeded.total() > steps * 0.4, (self.succeeded, self.errors)
        assert all(self.succeeded[name] > steps / 1000 for name in OPERATIONS), self.succeeded
        assert {"ENOENT", "EEXIST", "EISDIR", "ENOTDIR", "ENOTEMPTY"} <= set(self.errors)

    def compare(self):
        expected = folder_contents(self.host.top.rstrip(b"/"), digest=True)
        assert folder_contents(self.mounted.top.rstrip(b"/"), digest=True) == expected

    def close_all(self):
        self.host.close_all()
        self.mounted.close_all()


def _outcome(side, name, arguments):
    try:
        return getattr(side, name)(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
