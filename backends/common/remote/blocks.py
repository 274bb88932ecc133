"""A size-limited cache on disk of the blocks of remote files, shared by all processes."""

import os
import struct
import threading
from contextlib import suppress

from isal.isal_zlib import crc32

from backends.common.forks import freed_in_child
from backends.common.remote.environment import setting
from backends.common.xdg import cache_folder
from backends.tree import Bytes

BLOCK = 256 << 10
LIMIT_MIB = 4096

_LEAST_COST = BLOCK // 4  # which bounds the number of files, and so the time to look through them
_CHECKSUM = struct.Struct("<I")


class BlockCache:
    """Any failure is a miss: the cache may be full, read-only, damaged or removed at any time."""

    def __init__(self) -> None:
        self._folder = str(cache_folder() / "blocks")
        self._limit = int(setting("FUSEFS_CACHE_MIB", LIMIT_MIB) * (1 << 20))
        self._lock = freed_in_child(threading.Lock())
        self._room = 0  # what may be added before the folder is measured again

    def has(self, name: str) -> bool:
        return os.path.exists(f"{self._folder}/{name}")

    def get(self, name: str) -> bytes | None:
        try:
            with open(f"{self._folder}/{name}", "rb", buffering=0) as file:
                checksum, block = file.read(_CHECKSUM.size), file.read(BLOCK)
                with suppress(OSError):
                    os.utime(file.fileno())
        except OSError:
            return None
        return block if checksum == _checksum(name, block) else None

    def put(self, name: str, block: Bytes) -> None:
        with suppress(OSError):
            if self._make_room(_cost(_CHECKSUM.size + len(block))):
                # Written in place: whoever meets half a block sees its checksum fail.
                fd = os.open(f"{self._folder}/{name}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
                try:
                    os.writev(fd, [_checksum(name, block), block])
                finally:
                    os.close(fd)

    def discard(self, name: str) -> bool:
        try:
            os.unlink(f"{self._folder}/{name}")
        except OSError:
            return False
        return True

    def names(self) -> list[str]:
        try:
            return os.listdir(self._folder)
        except OSError:
            return []

    def _make_room(self, cost: int) -> bool:
        with self._lock:
            if cost <= self._limit and (cost > self._room or not os.path.isdir(self._folder)):
                self._room = self._free_a_share(cost)
            if cost > self._room:
                return False
            self._room -= cost
            return True

    def _free_a_share(self, at_least: int) -> int:
        """Other processes add blocks too, so each takes only a share between two looks."""
        os.makedirs(self._folder, 0o700, exist_ok=True)
        found = []
        with os.scandir(self._folder) as entries:
            for entry in entries:
                with suppress(OSError):
                    status = entry.stat()
                    found.append((status.st_mtime_ns, _cost(status.st_size), entry.name))
        used = sum(cost for _, cost, _ in found)
        # A commit needs the disk more than the cache does.
        space = os.statvfs(self._folder)
        limit = min(self._limit, (used + space.f_bavail * space.f_frsize) // 2)
        share = min(max(limit // 8, at_least), limit)
        for _, cost, name in sorted(found):
            if used <= limit - share:
                break
            self.discard(name)
            used -= cost
        return share


def _cost(size: int) -> int:
    return max(size + -size % 4096, _LEAST_COST)


def _checksum(name: str, block: Bytes) -> bytes:
    return _CHECKSUM.pack(crc32(block, crc32(name.encode())))
