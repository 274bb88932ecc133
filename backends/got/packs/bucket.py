"""A store's files in a bucket."""

import os
import re
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import chain
from threading import Event, Lock

from msgspec.msgpack import Decoder, encode

from backends.common.cache import Cache
from backends.common.remote import Absent, Changed, Meta, PastEnd, Remote, Stamp, Unchanged
from backends.common.remote.probe import require_atomic_swaps
from backends.errors import Damaged, StoreError, Unsupported
from backends.got.blobs import parse, ref_of
from backends.got.packs.blocks import BLOCK, BlockCache
from backends.got.packs.files import (
    REFS,
    SPARE_REFS,
    TAG_SIZE,
    FileId,
    Files,
    FileState,
    Lease,
    PendingName,
    id_of,
    name_of,
)
from backends.tree import Bytes
from backends.waiting import before_waiting

LEASE_SECONDS = 7 * 86400
_RENEW_SECONDS = 600
_NEAR = 16  # blocks
_LEASE = Decoder(Lease)
_LEASE_NAME = re.compile(r"writers/([0-9a-f]{8})")


class BucketFiles(Files):
    remote = True
    parallel = 8

    def __init__(self, location: str, is_cached: bool = True, anonymous: bool = False) -> None:
        self.location = location
        self.tag = os.urandom(TAG_SIZE)
        self._remote, self._anonymous = Remote(location, anonymous), anonymous
        self._disk: BlockCache | None = None
        with suppress(OSError):  # reading needs no folder that can be written
            self._disk = BlockCache() if is_cached else None
        self._place = ref_of(location.encode())[:8].hex()
        self._memory = Cache[tuple[FileId, int], bytes](16 << 20)
        self._in_flight: dict[tuple[FileId, int], Event] = {}
        self._lock = Lock()
        self._to_delete: list[FileId] = []
        self._lease: tuple[Lease, float] | None = None

    def replace(self, name: str, data: bytes) -> None:
        self._remote.put(name, data)

    def is_empty(self) -> bool:
        return not self._remote.list(at_most=1)

    def load(self, name: str, known: FileState | None = None) -> FileState:
        try:
            data, meta = self._remote.get(name, if_none_match=known.e_tag if known else None)
            version = FileState(data, meta.stamp.e_tag, meta.stamp.version)
        except Unchanged:
            assert known
            version = known
        except Absent:
            version = FileState(None)
        return known if known and known == version else version

    def swap_refs(self, old: FileState, data: bytes) -> FileState | None:
        expected = None if old.data is None else Stamp(old.e_tag, old.generation)
        try:
            stamp = self._remote.swap(REFS, data, expected)
        except Changed:
            return None
        with suppress(StoreError):
            self._remote.put(SPARE_REFS, data)
        return FileState(data, stamp.e_tag, stamp.version)

    def read(self, file: FileId, offset: int, length: int) -> bytes:
        first, end = offset // BLOCK, -(-(offset + length) // BLOCK)
        parts = []
        for number, block in enumerate(self._blocks(file, first, end), first):
            start = offset - number * BLOCK
            parts.append(memoryview(block)[max(start, 0) : start + length])
        data = b"".join(parts)
        if len(data) < length:
            raise Damaged(f"{name_of(file)} is cut short")
        return data

    def _blocks(self, file: FileId, number: int, end: int) -> Iterator[bytes]:
        while number < end:
            in_flight = self._in_flight.get((file, number))
            block = self._cached(file, number)
            if block is None and in_flight:
                before_waiting()
                in_flight.wait()
                continue
            blocks = self._fetch(file, number, end) if block is None else [block]
            yield from blocks[: end - number]
            number += len(blocks)

    def _cached(self, file: FileId, number: int) -> bytes | None:
        block = self._memory.get((file, number))
        if block is None and self._disk and (block := self._disk.get(self._name(file, number))):
            self._memory.put((file, number), block, len(block))
        return block

    def _is_cached(self, file: FileId, number: int) -> bool:
        if self._memory.get((file, number)) is not None:
            return True
        return self._disk is not None and self._disk.has(self._name(file, number))

    def _fetch(self, file: FileId, first: int, end: int) -> list[bytes]:
        """One or more blocks, or none if another thread has just begun to fetch the first."""
        before_waiting()
        # Many cached neighbours suggest a scan, so the more there are, the more is fetched.
        near = range(max(first - _NEAR, 0), first + _NEAR + 1)
        hits = sum(self._is_cached(file, number) for number in near)
        reach = min(2 * hits, _NEAR) if hits >= 3 else 0

        def is_wanted(number: int) -> bool:
            return (file, number) not in self._in_flight and not self._is_cached(file, number)

        done, low, stop = Event(), first, first + 1
        with self._lock:
            if (file, first) in self._in_flight:
                return []
            while stop < max(end, first + reach) and is_wanted(stop):
                stop += 1
            while low > 0 and stop - low < reach and is_wanted(low - 1):
                low -= 1
            keys = [(file, number) for number in range(low, stop)]
            self._in_flight.update(dict.fromkeys(keys, done))
        try:
            data = self._remote.get(name_of(file), low * BLOCK, stop * BLOCK)[0]
            blocks = [data[start : start + BLOCK] for start in range(0, len(data), BLOCK)]
            for number, block in enumerate(blocks, low):
                self._memory.put((file, number), block, len(block))
                if self._disk:
                    self._disk.put(self._name(file, number), block)
            if len(blocks) <= first - low:
                raise Damaged(f"{name_of(file)} is cut short")
            return blocks[first - low :]
        except Absent:
            raise Damaged(f"{name_of(file)} is missing") from None
        except PastEnd:
            raise Damaged(f"{name_of(file)} is cut short") from None
        finally:
            for key in keys:
                del self._in_flight[key]
            done.set()

    def _name(self, file: FileId, number: int) -> str:
        return f"{self._place}-{file.hex()}-{number}"

    def write(self, file: FileId, parts: Iterable[Bytes]) -> None:
        rest = iter(parts)
        first, second = next(rest, b""), next(rest, None)
        if second is None:
            self._remote.put(name_of(file), first)
            view = memoryview(first)
            self._keep(file, (view[start : start + BLOCK] for start in range(0, len(view), BLOCK)))
            return
        with tempfile.TemporaryFile() as spool:
            spool.writelines(chain((first, second), rest))
            self._remote.put(name_of(file), spool)
            spool.seek(0)
            self._keep(file, iter(lambda: spool.read(BLOCK), b""))

    def _keep(self, file: FileId, blocks: Iterable[Bytes]) -> None:
        if self._disk:
            for number, block in enumerate(blocks):
                self._disk.put(self._name(file, number), block)

    def delete(self, files: Iterable[FileId]) -> None:
        files = list(files)
        self._remote.delete([name_of(file) for file in files])
        for file in files:
            number = 0
            while self._disk and self._disk.discard(self._name(file, number)):
                number += 1

    def delete_soon(self, files: Iterable[FileId]) -> None:
        # Files are gathered, because one request can delete many. The latest stay for longer: other
        # writers are about to read them, and if the server loses this commit, the refs need them.
        earlier, self._to_delete = self._to_delete, [*self._to_delete, *files]
        if len(earlier) >= 20:
            del self._to_delete[: len(earlier) - 4]
            self.delete(earlier[:-4])

    def cancel_deletions(self) -> None:
        self._to_delete = []

    def require_atomic_swaps(self) -> None:
        require_atomic_swaps(self._remote, f"writers/{self.tag.hex()}.probe")

    def sizes(self) -> dict[FileId, int]:
        return {file: each.size for each in self._remote.list() if (file := id_of(each.name))}

    def write_pending(self, name: PendingName, data: bytes) -> None:
        self._remote.put(name.path, data)

    def list_pending(self, folder: str, with_drafts: bool = False) -> dict[PendingName, int]:
        found = self._remote.list(folder)
        return {name: each.time_ns for each in found if (name := PendingName.of(each.name))}

    def delete_pending(self, names: Iterable[PendingName]) -> None:
        self._remote.delete([name.path for name in names])

    def space(self) -> os.statvfs_result:
        # A bucket has no limit, so it shows as one empty pebibyte.
        blocks, files = 1 << 38, 1 << 32
        return os.statvfs_result((4096, 4096, blocks, blocks, blocks, files, files, files, 0, 255))

    def uncached(self) -> "BucketFiles":
        files = BucketFiles(self.location, is_cached=False, anonymous=self._anonymous)
        files.tag, files.cipher = self.tag, self.cipher
        return files

    def forget(self, file: FileId, offset: int, length: int) -> None:
        for number in range(offset // BLOCK, -(-(offset + length) // BLOCK)):
            self._memory.discard((file, number))
            if self._disk:
                self._disk.discard(self._name(file, number))

    def lock(self, branch: bytes) -> AbstractContextManager[object]:
        return nullcontext()

    def renew(self, lease: Lease) -> None:
        # Wall time, because the monotonic clock stands still while a laptop sleeps.
        now = time.time()
        if self._lease:
            old, since = self._lease
            if old.branch == lease.branch and 0 <= now - since < (
                lease.seconds / 4 or _RENEW_SECONDS
            ):
                return
        name, is_first = f"writers/{self.tag.hex()}", self._lease is None
        data = self.cipher.seal(name.encode(), 0, encode(lease))
        self._remote.put(name, data)
        self._lease = lease, now
        if is_first:
            with suppress(Changed):
                self._remote.swap(name, data, Stamp('"0"', "1"))
                raise Unsupported(
                    f"the service at {self.location} ignores conditional puts, so writers could "
                    "lose commits; open the store read-only"
                )

    def other_writers(self, tidy: bool = True) -> dict[bytes, Lease | None]:
        writers: dict[bytes, Lease | None] = {}
        lapsed = []
        for each in self._remote.list("writers"):
            match = _LEASE_NAME.fullmatch(each.name)
            if not match or (tag := bytes.fromhex(match[1])) == self.tag:
                continue
            if lease := self._lease_unless_lapsed(each):
                writers[tag] = lease
            else:
                lapsed.append(each.name)
        self._remote.delete(lapsed if tidy else [])
        return writers

    def _lease_unless_lapsed(self, listed: Meta) -> Lease | None:
        age = time.time() - listed.time_ns / 1e9
        if age > LEASE_SECONDS:
            return None
        try:
            data, meta = self._remote.get(listed.name)
            lease = parse(_LEASE, self.cipher.open(listed.name.encode(), 0, data), listed.name)
        except Absent:
            return None
        except Damaged:
            return Lease(b"", 0)  # its writer's files are spared all the same
        return None if 0 < lease.seconds < time.time() - meta.time_ns / 1e9 else lease

    def as_new_writer(self, lease: Lease) -> "BucketFiles":
        files = BucketFiles(self.location, anonymous=self._anonymous)
        files.cipher = self.cipher
        files.renew(lease)
        return files

    def is_writer(self, tag: bytes) -> bool:
        listed = Meta(f"writers/{tag.hex()}", 0, time.time_ns(), Stamp(None))
        return self._lease_unless_lapsed(listed) is not None

    def stop_retrying(self) -> None:
        self._remote.stop_retrying()

    def close(self) -> None:
        lease, self._lease = self._lease, None
        to_delete, self._to_delete = self._to_delete, []
        self.stop_retrying()
        with suppress(StoreError):  # the lease then lapses, and gc takes the files
            self.delete(to_delete)
            self._remote.delete([f"writers/{self.tag.hex()}"] if lease else [])
