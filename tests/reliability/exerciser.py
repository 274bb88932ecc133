"""Random I/O in the manner of fsx: each call is made on a mounted file and on a host file."""

import ctypes
import errno
import mmap
import os
import random
from collections import Counter, deque

from backends.common.libc import copy_file_range, libc
from tests.reliability.kinds import NPY_HEADER, noise, npy_header

_LONGEST = 300_000
_CALLS = (
    "write", "write_mapped", "truncate", "read", "read_mapped", "read_uncached", "copy",
    "fallocate", "seek",
)  # fmt: skip
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x03, 0x10


def fallocate(fd, mode, offset, length):
    if libc.fallocate(fd, mode, offset, length):
        raise OSError(ctypes.get_errno(), "fallocate")


def seek(fd, offset, whence):
    """None for ENXIO."""
    try:
        return os.lseek(fd, offset, whence)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return None


def copy_range(source, target, length, start, offset):
    while length:
        count = copy_file_range(source, target, length, start, offset)
        assert count
        length, start, offset = length - count, start + count, offset + count


class Twins:
    """Two files that must stay equal from `low` to `high`, where all the calls fall."""

    def __init__(self, host, mounted, high, low=0, resizes=True):
        self.paths, self.low, self.high, self.resizes = (host, mounted), low, high, resizes
        self.fds = ()

    def __repr__(self):
        return os.path.basename(self.paths[1])

    def open(self):
        self.close()
        self.fds = [os.open(path, os.O_RDWR | os.O_CREAT, 0o644) for path in self.paths]

    def close(self):
        for fd in self.fds:
            os.close(fd)
        self.fds = ()

    @property
    def size(self):
        return min(os.fstat(self.fds[0]).st_size, self.high)

    def write(self, offset, data):
        for fd in self.fds:
            assert os.pwrite(fd, data, offset) == len(data)

    def truncate(self, size):
        for fd in self.fds:
            os.ftruncate(fd, size)

    def copy(self, source, start, offset, length):
        for pair in zip(source.fds, self.fds, strict=True):
            copy_range(*pair, length, start, offset)

    def fallocate(self, mode, offset, length):
        host, mounted = self.fds
        fallocate(mounted, mode, offset, length)
        if mode & ZERO_RANGE:  # which tmpfs lacks
            fallocate(host, mode & KEEP_SIZE, offset, length)
            mode = PUNCH_HOLE
        fallocate(host, mode, offset, length)

    def seek(self, offset):
        """Filesystems differ in which zeros are holes, but the host must have zeros in each."""
        host, mounted = self.fds
        size = os.fstat(host).st_size
        # A commit between the two calls may store a hole as zeros, or zeros as a hole.
        for _ in range(3):
            hole, data = (seek(mounted, offset, whence) for whence in (os.SEEK_HOLE, os.SEEK_DATA))
            if (hole == offset) != (data == offset):
                break
        if offset >= size:
            assert hole is data is None
            return
        assert offset <= hole <= size
        assert (hole == offset) != (data == offset)
        end = min(seek(mounted, hole, os.SEEK_DATA) or size, self.high)
        assert not os.pread(host, max(end - hole, 0), hole).strip(b"\0"), f"no hole at {hole}"

    def read(self, offset, length):
        _agree(offset, *(os.pread(fd, length, offset) for fd in self.fds))

    def read_uncached(self, offset, length):
        os.posix_fadvise(self.fds[1], 0, 0, os.POSIX_FADV_DONTNEED)
        self.read(offset, length)

    def write_mapped(self, offset, data):
        skip = offset % mmap.PAGESIZE
        for fd in self.fds:
            with mmap.mmap(fd, skip + len(data), offset=offset - skip) as mapped:
                mapped[skip:] = data

    def read_mapped(self, offset, length):
        skip = offset % mmap.PAGESIZE
        with mmap.mmap(self.fds[1], skip + length, offset=offset - skip) as mapped:
            _agree(offset, os.pread(self.fds[0], length, offset), mapped[skip:])

    def fsync(self):
        os.fsync(self.fds[1])

    def compare(self):
        assert os.fstat(self.fds[1]).st_size == os.fstat(self.fds[0]).st_size
        self.read_uncached(self.low, self.high - self.low)


class ArrayTwins(Twins):
    """A `.npy` file that stays valid, so that bcolz edits its chunks."""

    def __init__(self, host, mounted, high):
        super().__init__(host, mounted, high, NPY_HEADER)

    def open(self):
        super().open()
        if not self.size:
            self.truncate(self.high // 2)

    def write(self, offset, data):
        if offset + len(data) > self.size:
            super().write(0, npy_header(offset + len(data) - NPY_HEADER))
        super().write(offset, data)

    def truncate(self, size):
        super().truncate(size)
        super().write(0, npy_header(size - NPY_HEADER))

    def compare(self):
        super().compare()
        self.read(0, NPY_HEADER)


def _agree(offset, expected, found):
    if found != expected:
        pairs = enumerate(zip(expected, found, strict=False))
        first = next((at for at, (a, b) in pairs if a != b), min(len(expected), len(found)))
        raise AssertionError(
            f"byte {offset + first} differs; read {len(found)} of {len(expected)} at {offset}"
        )


class Exerciser:
    def __init__(self, seed, files, commit_every):
        self._rng, self._files, self._commit_every = random.Random(seed), files, commit_every
        self._pool = b"".join(noise(self._rng, 100_000) for _ in range(10)) + bytes(_LONGEST // 2)
        self._recent = deque(maxlen=30)
        self.calls = Counter()

    def __enter__(self):
        for file in self._files:
            file.open()
        return self

    def __exit__(self, kind, error, traceback):
        if error:
            error.add_note("\n".join(map(str, ["the last calls:", *self._recent])))
        for file in self._files:
            file.close()

    def compare(self):
        for file in self._files:
            file.compare()

    def step(self):
        file = self._rng.choice(self._files)
        name, *arguments = self._choose(file)
        brief = [len(each) if isinstance(each, bytes) else each for each in arguments]
        self._recent.append((file, name, *brief))
        getattr(file, name)(*arguments)
        self.calls[name] += 1

    def assert_did_enough(self, steps):
        """Empty files agree too, and so do files that nothing was done to."""
        assert self.calls.total() == steps
        assert all(self.calls[name] > steps / 100 for name in _CALLS), self.calls
        assert all(os.path.getsize(file.paths[0]) > file.low for file in self._files)

    def _choose(self, file):
        rng = self._rng
        if rng.randrange(self._commit_every) == 0:
            return ("fsync",)
        draw, size = rng.random(), file.size
        if draw < 0.01:
            return ("open",)
        if draw < 0.06 and file.resizes:
            # Mostly near the end, or little of the committed file would live to be read.
            low = file.low if rng.random() < 0.05 else max(file.low, size - 20_000)
            return "truncate", rng.randint(low, min(file.high, size + 30_000))
        if draw < 0.40 or size <= file.low:
            offset, length = self._range(file.low, file.high)
            return "write", offset, self._data(length)
        if rng.random() < 0.25:
            return self._choose_range_call(file)
        offset, length = self._range(file.low, size)
        if draw < 0.52:
            return "write_mapped", offset, self._data(length)
        if draw < 0.66:
            return "read_mapped", offset, length
        return "read_uncached" if draw < 0.76 else "read", offset, length

    def _choose_range_call(self, file):
        rng, source = self._rng, self._rng.choice(self._files)
        # An array's header would have to follow its size.
        high = file.size if isinstance(file, ArrayTwins) else file.high
        draw, (offset, length) = rng.random(), self._range(file.low, high)
        if draw < 0.3:
            return "seek", offset
        if draw < 0.7 and source.size > source.low:
            start = rng.randrange(source.low, source.size)
            most = min(source.size - start, high - offset)
            if source is file:
                most = min(most, abs(start - offset))  # The ranges may not overlap.
            return "copy", source, start, offset, most if rng.random() < 0.3 else min(most, length)
        modes = 0, KEEP_SIZE, PUNCH_HOLE, PUNCH_HOLE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE
        return "fallocate", rng.choice(modes), offset, length

    def _range(self, low, high):
        rng = self._rng
        offset = rng.randrange(low, high)
        if rng.random() < 0.2:
            # Where pages, chunks and blobs end.
            edge = offset - offset % rng.choice([4096, 1 << 16, 1 << 18, 1 << 20])
            offset = min(high - 1, max(low, edge + rng.choice([-1, 0, 1, NPY_HEADER])))
        longest = _LONGEST if rng.random() < 0.02 else 20_000
        return offset, min(high - offset, int(longest ** rng.random()))

    def _data(self, length):
        start = self._rng.randrange(len(self._pool) - length)
        return self._pool[start : start + length]
