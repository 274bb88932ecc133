"""A store's files in a bucket."""

import os
import re
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain

from msgspec.msgpack import Decoder, encode

from backends.common.ahead import Access
from backends.common.remote import Absent, Changed, Remote, Stamp, Unchanged
from backends.common.remote.blocks import BLOCK, BlockCache
from backends.common.remote.probe import require_atomic_swaps
from backends.common.remote.ranges import Ranges
from backends.errors import Damaged, Refused, StoreError, Unsupported
from backends.got.blobs import parse
from backends.got.packs.files import (
    REFS,
    SPARE_REFS,
    FileId,
    Files,
    FileState,
    id_of,
    name_of,
)
from backends.got.packs.writers import TAG_SIZE, Lease, PendingName, Writers
from backends.tree import Bytes

LEASE_SECONDS = 7 * 86400
_RENEW_SECONDS = 600
_CLOCK_NS = 3600 * 10**9  # for how long a reading of the bucket's clock is used
_SLACK_NS = 2 * 10**9  # by which clocks may differ and still count as agreeing
_LEASE = Decoder(Lease)
_LEASE_NAME = re.compile(r"writers/([0-9a-f]{8})")


class BucketFiles(Files):
    remote = True
    parallel = 8

    def __init__(self, location: str, is_cached: bool = True, anonymous: bool = False) -> None:
        self.location = location
        self._remote, self._anonymous = Remote(location, anonymous), anonymous
        disk = None
        with suppress(OSError):  # reading needs no folder that can be written
            disk = BlockCache() if is_cached else None
        self._ranges = Ranges(self._remote, disk)
        self._to_delete: list[FileId] = []
        self._refused: FileState | None = None  # what the last failed swap had expected
        self.writers = BucketWriters(location, self._remote)

    def replace(self, name: str, data: bytes) -> None:
        self._remote.put(name, data)

    def is_empty(self) -> bool:
        return not self._remote.list(at_most=1)

    def load(self, name: str, known: FileState | None = None) -> FileState:
        # When GCS rewrites an object, as for another storage class, its ETag stays and its
        # generation changes. So the ETag cannot vouch for a state that a swap has failed on.
        is_refused = known is not None and known == self._refused
        e_tag = known.e_tag if known and not is_refused else None
        try:
            data, meta = self._remote.get(name, if_none_match=e_tag)
            version = FileState(data, meta.stamp.e_tag, meta.stamp.version)
        except Unchanged:
            assert known
            version = known
        except Absent:
            version = FileState(None)
        if is_refused:
            self._refused = None
        return known if known and known == version else version

    def swap_refs(self, old: FileState, data: bytes) -> FileState | None:
        expected = None if old.data is None else Stamp(old.e_tag, old.generation)
        try:
            stamp = self._remote.swap(REFS, data, expected)
        except Changed:
            self._refused = old
            return None
        with suppress(StoreError):
            self._remote.put(SPARE_REFS, data)
        return FileState(data, stamp.e_tag, stamp.version)

    def read(self, file: FileId, offset: int, length: int) -> bytes:
        return b"".join(self._pieces(file, offset, length, is_stream=False))

    def read_into(self, file: FileId, offset: int, out: memoryview) -> None:
        for piece in self._pieces(file, offset, len(out), is_stream=True):
            out[: len(piece)], out = piece, out[len(piece) :]

    def _pieces(self, file: FileId, offset: int, length: int, is_stream: bool) -> list[Bytes]:
        try:
            pieces = self._ranges.read(name_of(file), offset, offset + length, is_stream)
        except Absent:
            raise Damaged(f"{name_of(file)} is missing") from None
        if sum(map(len, pieces)) < length:
            raise Damaged(f"{name_of(file)} is cut short")
        return pieces

    def expect(self, ranges: Iterable[tuple[FileId, int, int]], access: Access) -> None:
        named = ((name_of(file), offset, offset + length) for file, offset, length in ranges)
        self._ranges.expect(named, access)

    def write(self, file: FileId, parts: Iterable[Bytes]) -> None:
        rest = iter(parts)
        first, second = next(rest, b""), next(rest, None)
        if second is None:
            self._remote.put(name_of(file), first, is_immutable=True)
            view = memoryview(first)
            blocks = (view[start : start + BLOCK] for start in range(0, len(view), BLOCK))
            self._ranges.keep(name_of(file), blocks)
            return
        with tempfile.TemporaryFile() as spool:
            spool.writelines(chain((first, second), rest))
            self._remote.put(name_of(file), spool, is_immutable=True)
            spool.seek(0)
            self._ranges.keep(name_of(file), iter(lambda: spool.read(BLOCK), b""))

    def delete(self, files: Iterable[FileId]) -> None:
        files = list(files)
        self._remote.delete([name_of(file) for file in files])
        for file in files:
            self._ranges.forget_all(name_of(file))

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
        require_atomic_swaps(self._remote, f"writers/{self.writers.tag.hex()}.probe")

    def sizes(self) -> dict[FileId, int]:
        return {file: each.size for each in self._remote.list() if (file := id_of(each.name))}

    def space(self) -> os.statvfs_result:
        # A bucket has no limit, so it shows as one empty pebibyte.
        blocks, files = 1 << 38, 1 << 32
        return os.statvfs_result((4096, 4096, blocks, blocks, blocks, files, files, files, 0, 255))

    def uncached(self) -> "BucketFiles":
        files = BucketFiles(self.location, is_cached=False, anonymous=self._anonymous)
        files.writers.tag = self.writers.tag
        files.use_cipher(self.cipher)
        return files

    def forget(self, file: FileId, offset: int, length: int) -> None:
        self._ranges.forget(name_of(file), offset, offset + length)

    def forget_deleted(self) -> None:
        self._ranges.forget_all_but(map(name_of, self.sizes()))

    def stop_retrying(self) -> None:
        self._remote.stop_retrying()

    def close(self) -> None:
        to_delete, self._to_delete = self._to_delete, []
        self.stop_retrying()
        self._ranges.close()
        with suppress(StoreError):  # gc then takes the files
            self.delete(to_delete)
        self.writers.close()


def _uptime_ns() -> int:
    """Nobody can set this clock, and it runs on while a laptop sleeps."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME)


class BucketWriters(Writers):
    def __init__(self, location: str, remote: Remote) -> None:
        self.location, self._remote, self.tag = location, remote, os.urandom(TAG_SIZE)
        self._lease: tuple[Lease, float] | None = None
        self._clock: tuple[int, int] | None = None  # the bucket's time, and our uptime then

    def now_ns(self) -> int:
        """Behind by a second or so, and never ahead.

        obstore passes on no `Date` header, so the clock is read from an object that is made for the
        purpose. That is a short lease on nothing, which gc removes if this process cannot.
        """
        if self._clock is None or _uptime_ns() - self._clock[1] > _CLOCK_NS:
            name = f"writers/{os.urandom(TAG_SIZE).hex()}"
            self._write_lease(name, Lease(b"", 0, _RENEW_SECONDS))
            written_at = _uptime_ns()
            try:
                self._clock = self._remote.get(name)[1].time_ns, written_at
            finally:
                with suppress(StoreError):
                    self._remote.delete([name])
        then, uptime = self._clock
        return then + _uptime_ns() - uptime

    def _write_lease(self, name: str, lease: Lease) -> bytes:
        data = self.cipher.seal_padded(name.encode(), encode(lease))
        self._remote.put(name, data)
        return data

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
        data = self._write_lease(name, lease)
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
            if lease := self._lease_unless_lapsed(each.name, is_final=tidy):
                writers[tag] = lease
            else:
                lapsed.append(each.name)
        self._remote.delete(lapsed if tidy else [])
        return writers

    def _lease_unless_lapsed(self, name: str, is_final: bool) -> Lease | None:
        """`is_final` says that gc will act on the answer."""
        # The clock is read first, since the lease may be renewed meanwhile.
        is_exact = is_final or self._clock is not None
        now = self.now_ns() if is_exact else time.time_ns()
        try:
            data, meta = self._remote.get(name)
        except Absent:
            return None
        try:
            lease = parse(_LEASE, self.cipher.open_padded(name.encode(), data), name)
        except Damaged:
            lease = Lease(b"", 0)  # its writer's files are spared all the same
        life = min(lease.seconds or LEASE_SECONDS, LEASE_SECONDS) * 10**9
        age = now - meta.time_ns
        if not is_exact and not -_SLACK_NS < age <= life:
            # Our own clock saves the requests only while it finds the lease fresh. Keys that cannot
            # write cannot read the bucket's, but neither can they do harm.
            with suppress(Refused):
                return self._lease_unless_lapsed(name, is_final=True)
        return lease if age <= life else None

    def as_new_writer(self, lease: Lease) -> "BucketWriters":
        new = BucketWriters(self.location, self._remote)
        new.cipher = self.cipher
        new.renew(lease)
        return new

    def is_writer(self, tag: bytes) -> bool:
        return self._lease_unless_lapsed(f"writers/{tag.hex()}", is_final=False) is not None

    def write_pending(self, name: PendingName, data: bytes) -> None:
        self._remote.put(name.path, data)

    def list_pending(self, folder: str, with_drafts: bool = False) -> dict[PendingName, int]:
        found = self._remote.list(folder)
        return {name: each.time_ns for each in found if (name := PendingName.of(each.name))}

    def delete_pending(self, names: Iterable[PendingName]) -> None:
        self._remote.delete([name.path for name in names])

    def close(self) -> None:
        lease, self._lease = self._lease, None
        with suppress(StoreError):  # the lease then lapses
            self._remote.delete([f"writers/{self.tag.hex()}"] if lease else [])
