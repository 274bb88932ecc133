"""Open files. What is written waits apart, and goes into the store whole when it is closed."""

import io
import os
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from fsspec.spec import AbstractBufferedFile

from backends.changes import Content, Extent
from backends.common.forks import mend_in_child
from backends.errors import Unsupported
from backends.tree import Bytes, Reader
from fusefs.api.block import is_clean
from fusefs.api.exits import failure_counts
from fusefs.api.files.given import Reading
from fusefs.worktree.content.spool import Spool

_READ_AHEAD = 256 << 10  # the stores have caches of their own


class ReadFile(AbstractBufferedFile):  # type: ignore[misc]
    def __init__(
        self, fs: object, path: str, reader: Reader, reading: Reading | None, **options: Any
    ) -> None:
        self._reader, self._reading = reader, reading
        options |= {"size": reader.size, "block_size": options["block_size"] or _READ_AHEAD}
        super().__init__(fs, path, "rb", **options)

    def _fetch_range(self, start: int, end: int) -> bytes:
        data = bytes(self._reader.read(start, max(end - start, 0)))
        if self._reading:
            self._reading.note(start, data)
        return data


class _Committing:
    """Closing commits, unless the file's block has raised."""

    __hash__ = object.__hash__  # fsspec would look the file up

    def discard(self) -> None:
        raise NotImplementedError

    def __exit__(self: Any, _: object, error: BaseException | None, *__: object) -> None:
        if not is_clean(error):
            self.discard()
        self.close()

    def __del__(self: Any) -> None:
        if not self.closed:
            with suppress(Exception), failure_counts(is_unheard=True):
                self.close()


class WrittenFile(_Committing, AbstractBufferedFile):  # type: ignore[misc]
    def __init__(
        self, fs: object, path: str, mode: str, save: Callable[[Bytes | Content], None], **rest: Any
    ) -> None:
        self._save: Callable[[Bytes | Content], None] | None = save
        self._data: Bytes | Content = b""
        self._extents: list[Extent] = []
        # It is always encrypted, since the store that would say whether it must be may be unmade.
        self._spool, self._pid = Spool(is_encrypted=True), os.getpid()
        super().__init__(fs, path, mode, **rest)
        mend_in_child(self)

    def after_fork(self) -> None:
        self._forked_at = self.loc

    def _upload_chunk(self, final: bool = False) -> bool:
        if self._pid != os.getpid():
            if final and self.loc == self._forked_at:
                return True  # it is the parent's to commit
            raise Unsupported(f"{self.path!r} was opened before a fork; open it in this process")
        self._data = self.buffer.getvalue()
        if self._extents or not final:
            self._extents += self._spool.add(self.offset, self._data)
            self._data = Content(self.loc, self._extents)
        if final and self.autocommit:
            self.commit()
        return True

    def commit(self) -> None:
        if not (self.closed or self.forced):
            self.close()
        save, self._save = self._save, None
        if save:
            save(self._data)

    def discard(self) -> None:
        """What a wrapper still has to flush goes nowhere."""
        self._save = None


class Compressed(_Committing, io.BufferedIOBase):
    """A compressor does not close the file that it writes to, and that is what commits."""

    def __init__(self, compressor: IO[bytes], file: WrittenFile) -> None:
        self._compressor, self._file = compressor, file

    def discard(self) -> None:
        self._file.discard()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return self._compressor.write(data)

    def close(self) -> None:
        if not self.closed:
            super().close()
            with self._file:
                self._compressor.close()


class Text(_Committing, io.TextIOWrapper):
    buffer: Any

    def discard(self) -> None:
        self.buffer.discard()
