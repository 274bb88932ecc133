"""Plain objects below a prefix of a bucket, as a store."""

import errno
import io
import os
import re
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import IO as File
from typing import cast

from msgspec.structs import replace

from backends.arrays import is_metadata
from backends.changes import Change
from backends.common.budget import BUDGET
from backends.common.paths import above, split
from backends.common.pool import IO, Job, Jobs
from backends.common.remote import Meta, Remote
from backends.common.remote.ranges import Ranges
from backends.dir import listing
from backends.dir.tree import ObjectTree
from backends.errors import NotAStore, Refused, StoreError, Unsupported
from backends.merges import OnClash
from backends.store import Options, Problem, Progress, Store, Traits
from backends.tree import BytesReader, Info, Reader

_STALENESS = 60.0  # a look at the head is a listing of everything
_REQUESTS, _BYTES_IN_FLIGHT = 48, 64 << 20
_WHOLE = 16 << 20  # a larger file is read part by part as it is sent
_LONGEST_KEY, _LARGEST = 1024, 10_000 * _WHOLE


def require_piecemeal(location: str, options: Options) -> None:
    if not options.piecemeal:
        raise Refused(
            errno.EROFS,
            f"plain objects, as at {location}, have no atomic commit, so only 'fusefs copy' "
            "writes them; mount with --read-only, or open in mode 'r'",
        )


class ObjectStore(Store):
    """A commit sends data at once. Zarr's metadata and deletions wait for `finish`."""

    head: ObjectTree

    def __init__(self, location: str, options: Options) -> None:
        self.location, self.writable = location, options.writable
        self.traits = Traits(
            remote=True,
            rewrites_files=True,
            piecemeal=True,
            staleness=None if self.writable else _STALENESS,
        )
        self._remote, self._jobs = Remote(location, options.anonymous), Jobs(IO, _REQUESTS)
        self._objects = list(self._remote.list())
        listing.refuse_other_stores(location, self._objects, is_written=options.piecemeal)
        if not self._objects and not (self.writable and options.piecemeal):
            # A bucket cannot tell an empty prefix from a mistyped one.
            raise NotAStore(f"there are no objects below {location}; check the address")
        if self.writable:
            require_piecemeal(location, options)
        self._ranges = Ranges(self._remote, None)
        self.head = self._tree_of(self._objects)
        self._held: dict[bytes, Reader] = {}
        self._doomed: set[bytes] = set()

    def _tree_of(self, objects: list[Meta]) -> ObjectTree:
        return ObjectTree(self._ranges, listing.arranged(self._remote, objects, self._jobs))

    def refresh(self) -> None:
        if not self.writable and (objects := list(self._remote.list())) != self._objects:
            self.head, self._objects = self._tree_of(objects), objects

    def admit(self, path: bytes, info: Info) -> None:
        if not (info.is_file or info.is_dir):
            raise Refused(errno.EPERM, "plain objects hold only regular files")
        text = path.decode(errors="ignore")
        if text.encode() != path or re.search(r"[\x00-\x1f\x7f]", text):
            raise Refused(errno.EILSEQ, "a key must be UTF-8, with no control character")
        if len(self.location.encode().split(b"/", 3)[-1]) + 1 + len(path) > _LONGEST_KEY:
            raise Refused(errno.ENAMETOOLONG, f"a key may have at most {_LONGEST_KEY} bytes")
        if info.size > _LARGEST:
            raise Refused(errno.EFBIG, f"an object may have at most {_LARGEST >> 30} GiB")

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        if not self.writable:
            raise Refused(errno.EROFS)
        if any(each.source not in (None, each.path) for each in changes):
            raise Unsupported("plain objects cannot be renamed")
        # The rest set modes and times, which a bucket does not keep.
        changes = [each for each in changes if each.source is None or each.content is not None]
        files = {each.path: each.content for each in changes if each.content is not None}
        gone = [
            entry
            for each in changes
            if (old := self.head.stat(each.path))
            for entry in listing.files_at(self.head.directories, each.path, old)
        ]
        keys = {info.stamp.name.encode() for _, info in gone if isinstance(info.stamp, Meta)}
        doomed = self._doomed | keys
        held = {
            path: b"".join(content.blocks()) for path, content in files.items() if is_metadata(path)
        }
        # Some services cannot have a key that is also a prefix, so these cannot wait.
        parents = {parent for path in files for parent in above(path)}
        in_the_way = {key for key in doomed if key in parents or files.keys() & above(key)}
        self._remote.delete([key.decode() for key in in_the_way])
        sent = self._send({path: each for path, each in files.items() if path not in held})
        pause()
        self._doomed = doomed - in_the_way - files.keys()
        for path, _ in gone:
            self._held.pop(path, None)
        self._held |= {path: BytesReader(data) for path, data in held.items()}
        self._show(changes, {**sent, **held})

    def _show(self, changes: Sequence[Change], stamps: Mapping[bytes, object]) -> None:
        """Entries stay as they were given, so that the writer sees nothing change under it."""
        directories = self.head.directories
        for change in changes:
            parent, name = split(change.path)
            old = self.head.stat(change.path)
            if old and old.is_dir:
                for path in [change.path, *(x for x, _ in self.head.walk(change.path))]:
                    directories.pop(path, None)
            if change.info is None:
                directories.get(parent, {}).pop(name, None)
                continue
            directories[parent][name] = replace(change.info, stamp=stamps.get(change.path))
            if change.info.is_dir:
                directories[change.path] = {}

    def _send(self, files: Mapping[bytes, Reader]) -> dict[bytes, Meta]:
        """Files are read here and in order, which lets their own store read ahead."""
        jobs: dict[bytes, Job[Meta]] = {}
        flying, weight = deque[tuple[Job[Meta], int]](), 0
        try:
            for path, content in files.items():
                size = min(content.size, 3 * _WHOLE)
                limit = BUDGET.scaled(_BYTES_IN_FLIGHT) - size
                while flying and (weight > limit or len(flying) >= 4 * _REQUESTS):
                    oldest, freed = flying.popleft()
                    oldest.result()
                    weight -= freed
                is_small = content.size <= _WHOLE
                body = (
                    b"".join(content.blocks()) if is_small else cast(File[bytes], _Parts(content))
                )
                jobs[path] = self._jobs.submit(self._put, path.decode(), body, content.size)
                flying.append((jobs[path], size))
                weight += size
                if not is_small:
                    jobs[path].result()
            return {path: job.result() for path, job in jobs.items()}
        finally:
            self._jobs.close()

    def _put(self, key: str, body: bytes | File[bytes], size: int) -> Meta:
        return Meta(key, size, time.time_ns(), self._remote.put(key, body))

    def finish(self) -> list[str]:
        """A document goes after all that it describes, and is deleted before that."""

        def turn(path: bytes) -> tuple[int, bool]:
            return -path.count(b"/"), path.endswith(b".zmetadata")

        for _, paths in groupby(sorted(self._held, key=turn), turn):
            self._send({path: self._held[path] for path in paths})
        self._held.clear()
        for are_documents in (True, False):
            keys = [key.decode() for key in self._doomed if is_metadata(key) == are_documents]
            self._remote.delete(sorted(keys))
        self._doomed.clear()
        return []

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        head = self.head
        files = listing.files_at(head.directories, b"", listing.directory_info(0))
        self.unverified = 0
        for path, _ in files:
            try:
                for block in head.open(path).blocks():
                    progress(len(block))
                self.unverified += 1
            except StoreError as error:
                yield Problem(path, str(error))

    def stored_bytes(self) -> int:
        return sum(info.size for _, info in self.head.walk() if info.is_file)

    def space(self) -> os.statvfs_result:
        blocks = -(-sum(each.size for each in self._objects) // 4096)
        return os.statvfs_result((4096, 4096, blocks, 0, 0, len(self._objects), 0, 0, 0, 255))

    def close(self) -> None:
        self._jobs.close()
        self._ranges.close()


class _Parts(io.RawIOBase):
    """A reader as the file that `Remote.put` takes."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._position = reader, 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._reader.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, total = self._position, self._reader.size
        self._position = total if size < 0 else min(start + size, total)
        return b"".join(self._reader.blocks(start, self._position))
