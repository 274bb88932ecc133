"""What pyfuse3 and the kernel cost: a mount of a folder with its answers worked out beforehand.

It has our request loop and hands small files over when they are opened, but it decodes and checks
nothing. Run it as `python -m bench.floor FOLDER DIR`.
"""

import os
import sys
from pathlib import Path
from typing import Any

import pyfuse3
import trio

from fusefs.mount.connection.loop import Loop
from fusefs.mount.daemon.tuning import tune_process
from fusefs.mount.fuse.inodes import FOREVER, blank
from fusefs.mount.fuse.prefetch import LIMIT


class Floor(pyfuse3.Operations):
    def __init__(self, top: Path) -> None:
        self._attributes: list[Any] = [blank(FOREVER)]  # by inode; the first says "no such name"
        self._listings: dict[int, dict[bytes, Any]] = {}
        self._small: dict[int, bytes] = {}
        self._large: dict[int, int] = {}  # descriptors
        self._load(top)

    def _load(self, path: Path) -> Any:
        entry: Any = blank(FOREVER)
        status, inode = path.stat(), len(self._attributes)
        entry.st_ino, entry.st_mode, entry.st_size = inode, status.st_mode, status.st_size
        self._attributes.append(entry)
        if path.is_dir():
            self._listings[inode] = {os.fsencode(p.name): self._load(p) for p in path.iterdir()}
        elif status.st_size <= LIMIT:
            self._small[inode] = path.read_bytes()
        else:
            self._large[inode] = os.open(path, os.O_RDONLY)
        return entry

    async def lookup(self, parent: int, name: bytes, ctx: object) -> Any:
        return self._listings[parent].get(name, self._attributes[0])

    async def getattr(self, inode: int, ctx: object) -> Any:
        return self._attributes[inode]

    async def opendir(self, inode: int, ctx: object) -> Any:
        return inode

    async def readdir(self, inode: int, start: int, token: pyfuse3.ReaddirToken) -> None:
        for position, (name, entry) in enumerate([*self._listings[inode].items()][start:], start):
            if not pyfuse3.readdir_reply(token, name, entry, position + 1):
                return

    async def open(self, inode: Any, flags: int, ctx: object) -> pyfuse3.FileInfo:
        if data := self._small.get(inode):
            pyfuse3.notify_store(inode, 0, data)
        return pyfuse3.FileInfo(inode)

    async def read(self, inode: int, offset: int, size: int) -> bytes:
        if inode in self._small:
            return self._small[inode][offset : offset + size]
        return os.pread(self._large[inode], size, offset)

    async def release(self, inode: int) -> None:
        pass

    releasedir = release


if __name__ == "__main__":
    floor = Floor(Path(sys.argv[1]))
    tune_process()
    pyfuse3.init(floor, sys.argv[2], {"ro", "default_permissions"})
    trio.run(Loop().run)
    pyfuse3.close()
