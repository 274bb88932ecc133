"""An open archive, with its lock, its last commit and its writer. Both stores are built on it."""

import codecs
import errno
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from heapq import nsmallest
from itertools import islice

from backends.common.durable import sync_name
from backends.common.lock import Opener, WriterLock
from backends.errors import Damaged, Refused, StoreError, Unsupported
from backends.store import Options
from backends.zip.format.catalog import Catalog, catalog_of
from backends.zip.format.locate import Placement, locate
from backends.zip.format.records import ENCRYPTED, Entry
from backends.zip.format.source import FileSource, Source
from backends.zip.read.contents import SMALL, Contents
from backends.zip.write.output import Output
from backends.zip.write.writer import Replacement, Writer, replacement_path, undone_on_failure


class Archive:
    catalog: Catalog
    contents: Contents

    def __init__(
        self, source: Source, options: Options, lock: WriterLock | None = None, zip64: bool = False
    ) -> None:
        """With a `lock` it is writable, unless it is encrypted. `zip64` is for the `Writer`."""
        self.location, self.lock, self._zip64 = source.location, lock, zip64
        self._encoding = options.encoding
        self._writer: Writer | None = None
        self._opener = Opener(self.location)
        self.recovered = False
        self._is_name_durable = True
        if self._encoding:
            _check_encoding(self._encoding)
        self.load(source)
        if self.catalog.encrypted:
            self.close()
            self._ask_password(options.password)

    @classmethod
    def open(cls, path: str, options: Options, zip64: bool = False) -> "Archive":
        if not options.writable:
            return cls(FileSource(path), options)
        FileSource(path)  # refuses what is no regular file, before the lock opens it
        lock = WriterLock(path)
        try:
            archive = cls(FileSource(path, writable=True), options, lock, zip64)
        except BaseException:
            lock.release()
            raise
        if archive.lock:
            with suppress(OSError):
                os.unlink(replacement_path(path))
        return archive

    def load(self, source: Source) -> None:
        """Read the last commit. The catalog stays the same object if that has not changed."""
        placement, found, version = locate(source)
        old: Contents | None = getattr(self, "contents", None)
        same_file = old is not None and old.source is source
        if not same_file or found.records != self.catalog.directory.joined():
            try:
                self.catalog = catalog_of(found, self._encoding, self._encoding is not None)
            except Unsupported as error:
                raise Unsupported(f"cannot open {self.location}: {error}") from None
        if not same_file:
            self.contents = Contents(source, old.password if old else None)
        self.contents.end = placement.start
        self.version, self.comment, self.trailer = version, placement.comment, placement.trailer
        if self.lock and not self.catalog.encrypted:
            assert isinstance(source, FileSource)
            self._writer = Writer(source, placement, self.catalog.directory, self._zip64)
            self.recovered |= self._writer.recover()

    def replace_file(self, new: Replacement, catalog: Catalog, placement: Placement) -> None:
        """Rename a complete archive over this one, and go on with that.

        The new file is locked before it gets the name, so no other writer can come between.
        """
        self.writer.check_untouched(by_name=True)
        old_lock = self.lock
        source, self.lock = new.install()
        assert old_lock is not None
        old_lock.release()
        contents = Contents(source)
        contents.end, self.version = placement.start, source.version()
        self.catalog, self.contents, self.trailer = catalog, contents, placement.trailer
        self.comment = placement.comment
        self._writer = Writer(source, placement, catalog.directory, self._zip64)
        self._is_name_durable = False
        self._sync_name()

    def _sync_name(self) -> None:
        """Until this has worked, a power cut could bring back the old file, without new commits."""
        if not self._is_name_durable:
            sync_name(self.location)
            self._is_name_durable = True

    @property
    def can_write(self) -> bool:
        """False once it is closed, and in a forked child."""
        return self._writer is not None and self._opener.is_us

    @property
    def writer(self) -> Writer:
        if self._writer is None:
            why = "encrypted, so it is read-only" if self.catalog.encrypted else "not open to write"
            raise Refused(errno.EROFS, f"{self.location} is {why}")
        self._opener.check()
        return self._writer

    def append(
        self, expected: int, write: Callable[[Output], Catalog], compressible: int = 0
    ) -> None:
        """One commit: `write` adds entries of about `expected` bytes, and gives the new catalog."""
        self._sync_name()
        with undone_on_failure(self.abort):
            output = self.writer.begin(expected, compressible)
            self.commit(output, write(output))

    def commit(self, output: Output, catalog: Catalog) -> None:
        if catalog.directory.is_fragmented:
            catalog = catalog.for_records(catalog.directory.joined())
        self.writer.commit(output, catalog.directory)
        self.catalog, self.contents.end = catalog, self.writer.directory_start

    def abort(self) -> None:
        """Undo a commit that was begun. A forked child leaves its parent's commit alone."""
        if self.can_write:
            self.writer.abort()

    def close(self) -> None:
        with suppress(OSError):
            self.abort()
        if self.lock:
            self.lock.release()
        self._writer = self.lock = None

    def _ask_password(self, ask: Callable[[], bytes] | None) -> None:
        if ask is None:
            raise Refused(errno.EACCES, f"{self.location} is encrypted, and needs a password")
        self.contents.password = ask()
        wrong = False
        # ZipCrypto lets one wrong password in 256 through, so only a whole entry is proof.
        for entry in nsmallest(8, self._encrypted(), key=lambda each: (not each.size, each.size)):
            if wrong and not entry.size:
                break
            try:
                for _ in islice(self.contents.pieces(entry), None if entry.size < 4 * SMALL else 1):
                    pass
                return
            except (Refused, Damaged):
                wrong = True
            except Unsupported:
                continue
        if wrong:
            raise Refused(errno.EACCES, f"wrong password for {self.location}; try another")

    def _encrypted(self) -> Iterator[Entry]:
        entries = self.catalog.directory.entries()
        return islice((entry for entry in entries if entry.flags & ENCRYPTED), 1000)


def _check_encoding(encoding: str) -> None:
    try:
        codecs.lookup(encoding)
        b"a".decode(encoding, "ignore")
    except (LookupError, ValueError):
        raise StoreError(
            f"there is no encoding '{encoding}'; try cp437, cp866, shift_jis, gbk or utf-8"
        ) from None
