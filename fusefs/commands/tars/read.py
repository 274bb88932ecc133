"""Reading a tar once, from front to back, so that it may be compressed or come down a pipe."""

import os
import stat
import sys
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import IO

from msgspec import Struct

from backends import formats
from backends.errors import Damaged, NotAStore, StoreError
from backends.tree import Info
from fusefs.commands.tars.compression import MAGICS, at_least, decompressed

_RECORD = tarfile.BLOCKSIZE
_CHUNK = 1 << 20
# The compressions that are left to libarchive, with its names for them.
_FILTERS = {b"\x1f\x9d": "compress", b"LZIP": "lzip"}


def is_tar(location: str) -> bool:
    """By content. A pipe can be looked at only once, and no store comes down one."""
    if not os.path.isfile(location):
        if not os.path.exists(location):
            return location == "-"
        return stat.S_ISFIFO(os.stat(location).st_mode)
    with open(location, "rb") as file:
        start = file.read(_RECORD)
    is_empty_tar = start == bytes(_RECORD) and location.lower().endswith(".tar")
    return is_empty_tar or _is_header(start) or start.startswith((*MAGICS, *_FILTERS))


def _is_header(start: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(start[:_RECORD], "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return False
    return True


class Member(Struct, frozen=True):
    name: bytes  # as the tar has it, which may be any path at all
    info: Info
    same_as: bytes | None  # for a hard link, the name of an earlier member
    blocks: Iterator[tuple[int, bytes]]  # with their offsets; gone once the next member is taken
    is_bare: bool = False  # of a dump, whose modes and owners are made up


class BadTar(Damaged):
    """Nothing more can be read of it."""


@contextmanager
def open_tar(location: str) -> Iterator["Tar"]:
    """Refuses what is no tar at once, before any member is taken."""
    with ExitStack() as stack:
        if location == "-" and not os.path.exists(location):
            yield Tar("the input", sys.stdin.buffer, stack)
        else:
            yield Tar(location, stack.enter_context(open(location, "rb")), stack)


class Tar:
    """Its members, also those that follow end blocks, as with `tar --ignore-zeros`."""

    def __init__(self, name: str, file: IO[bytes], stack: ExitStack) -> None:
        from fusefs.commands.tars.parser import Parser

        self.name = name
        # Set after the last member, if no end block follows. It may have been cut between members.
        self.lacks_end = False
        self._size: int | None = None  # known once all is read, and every checksum has been right
        self._zeros_from = 0
        with self._reading():
            start, chunks = _peeked(iter(partial(file.read, _CHUNK), b""))
            if not _is_header(start):
                if start.startswith(MAGICS):
                    start, chunks = _peeked(decompressed(chunks))
                elif magic := next(filter(start.startswith, _FILTERS), None):
                    outer = stack.enter_context(closing(Parser(chunks, "raw", _FILTERS[magic])))
                    outer.advance()
                    start, chunks = _peeked(block for _, block in outer.blocks())
            if start != bytes(_RECORD) and not _is_header(start):
                raise NotAStore(f"{name} is neither a store nor a tar; check the path")
            self._origin = formats.dumped_by(start)
            self._parser = stack.enter_context(closing(Parser(self._measured(chunks), "tar")))

    def _measured(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        size = 0
        for chunk in chunks:
            if used := len(chunk.rstrip(b"\0")):
                self._zeros_from = size + used
            size += len(chunk)
            yield chunk
        self._size = size

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except StoreError:
            raise
        except Exception as error:  # each decompressor has its own
            reason = "it ends too early" if isinstance(error, EOFError) else str(error)
            raise BadTar(f"cannot read {self.name} as a tar ({reason}); get it again") from None

    def __iter__(self) -> Iterator[Member]:
        parser, origin = self._parser, self._origin
        with self._reading():
            while self._advance():
                name, info = parser.name(), parser.info()
                blocks = self._blocks(info.size)
                if origin:
                    name, info = origin.dumps.converted(name, info)
                yield Member(name, info, parser.same_as(), blocks, origin is not None)
                for _ in parser.blocks():
                    pass

    def _advance(self) -> bool:
        from fusefs.commands.tars.parser import NoHeader

        end = self._parser.position
        try:
            if self._parser.advance():
                return True
        except EOFError:
            # Zeros that stop short of a whole block hide nothing.
            if self._zeros_from > end:
                raise
        except NoHeader:
            if not self._skip_filler(end):
                raise
        if self._size is None:
            raise EOFError
        self.lacks_end = self._size - max(end, self._zeros_from) < _RECORD
        return False

    def _skip_filler(self, end: int) -> bool:
        """Maven's archiver leaves stray bytes after an end block, within its last 10 KiB."""
        from fusefs.commands.tars.parser import NoHeader

        start = self._parser.position - _RECORD
        limit = start + -start % tarfile.RECORDSIZE
        while end < start and self._parser.position <= limit:
            with suppress(NoHeader):
                return not self._parser.advance() and self._parser.position <= limit
        return False

    def _blocks(self, size: int) -> Iterator[tuple[int, bytes]]:
        with self._reading():
            done = 0
            for offset, block in self._parser.blocks():
                if not done <= offset <= size - len(block):
                    raise ValueError("the map of a sparse file is damaged")
                done = offset + len(block)
                yield offset, block


def _peeked(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first record, and all the chunks again."""
    start = at_least(_RECORD, b"", chunks)
    return start[:_RECORD], chain([start], chunks)
