"""What one pass over the archive finds, and the file in our cache that keeps it.

That file holds the frames, if any, then the `Index` as one more frame, and last where that starts.
"""

import hashlib
import io
import os
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import msgspec
import zstandard
from msgspec import Struct

from backends.common.xdg import cache_folder
from backends.errors import Damaged, MissingExtra, NotAStore, StoreError, Unsupported
from backends.formats import tar_compression
from backends.tar.archive import Archive, Cursor, Version, version_of
from backends.tar.decoding import Forward, decoded
from backends.tar.extraction import Catalog, extract
from backends.tar.members import Entry, members

FRAME = 256 << 10
_LAYOUT = 1  # part of each file's name, so that no release reads another's
_MOST_CHECKPOINTS = 2048  # of 32 KiB each, in memory
_UNUSED_SECONDS = 30 * 86400


class Index(Struct):
    catalog: Catalog
    compression: str
    block_size: int = FRAME  # how much is decoded at once
    checkpoints: bytes = b""  # from which gzip can resume
    # The other compressions cannot resume, so the cache has their content again, in frames that
    # decode alone. These are the frames' bounds.
    frames: list[int] = []


def open_gzip(archive: Archive, spacing: int) -> Any:
    try:
        from indexed_gzip import IndexedGzipFile
    except ImportError:
        raise MissingExtra("random access to a gzipped tar", "tar") from None
    return IndexedGzipFile(
        fileobj=Cursor(archive),
        mode="rb",
        spacing=spacing,
        readbuf_size=FRAME,
        buffer_size=io.DEFAULT_BUFFER_SIZE,
        skip_crc_check=True,  # `decoded` has checked it
    )


def scan(archive: Archive, frames_to: IO[bytes] | None) -> Index:
    """Reads all headers and, of a compressed archive, all bytes. Raises unless it is whole."""
    compression, frames = tar_compression(archive.read(0, 512)) or "", [0]

    def framed(stream: Forward, file: IO[bytes]) -> Iterator[bytes]:
        compressor = zstandard.ZstdCompressor(write_checksum=True)
        while block := stream.read(FRAME):
            frames.append(frames[-1] + file.write(compressor.compress(block)))
            yield block

    stream: Any = io.BufferedReader(Cursor(archive), 64 << 10)
    try:
        if compression == "7z":
            from backends.tar.sevenzip import contents

            found: list[tuple[bytes, Entry]] = []
            pieces = contents(archive, found)
            deque(framed(Forward(pieces), frames_to) if frames_to else pieces, maxlen=0)
            return Index(extract(found, archive.status.st_mtime_ns), compression, frames=frames)
        if compression:
            start = Forward(decoded(archive, compression)).read(512)
            if start != bytes(512) and tar_compression(start) != "":
                raise NotAStore(f"{archive.path} is neither a store nor a tar; check the path")
            stream = Forward(decoded(archive, compression))
            if frames_to and compression != "gzip":
                stream = Forward(framed(stream, frames_to))
        catalog = extract(members(stream), archive.status.st_mtime_ns)
        index = Index(catalog, compression, frames=frames)
        if frames_to and compression == "gzip":
            spacing = max(2 * FRAME, stream.tell() // _MOST_CHECKPOINTS)
            with open_gzip(archive, spacing) as gzip, io.BytesIO() as file:
                gzip.build_full_index()
                gzip.export_index(fileobj=file)
                index.block_size, index.checkpoints = min(spacing, 32 << 20), file.getvalue()
        return index
    except Exception as error:  # each decoder has its own
        archive.require_unchanged()
        if isinstance(error, StoreError) or (isinstance(error, OSError) and error.errno):
            raise
        reason = "it ends too early" if isinstance(error, EOFError) else str(error)
        if isinstance(error, ArithmeticError):
            reason = "a number in a header is damaged"
        line = (
            f"cannot read {archive.path} as a {'7z' if compression == '7z' else 'tar'} ({reason})"
        )
        if compression == "7z" and "support" in reason:  # a password, or a rare method
            raise Unsupported(f"{line}; unpack it with 7z") from None
        raise Damaged(f"{line}; get it again") from None


def _folder() -> Path:
    folder = cache_folder() / "tar"
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder


def place_of(path: str, version: Version) -> Path:
    key = repr((_LAYOUT, path, version, os.getuid())).encode()
    return _folder() / hashlib.sha256(key).hexdigest()


def load(archive: Archive) -> tuple[Index, IO[bytes]]:
    """The index and its open file, which are made unless the cache has them whole."""
    place = place_of(archive.path, archive.version)
    unusable = OSError, ValueError, zstandard.ZstdError, msgspec.DecodeError
    with suppress(*unusable), open(place, "rb") as kept:
        end = kept.seek(-8, os.SEEK_END)
        start = kept.seek(int.from_bytes(kept.read(8)))
        record = zstandard.decompress(kept.read(max(end - start, 0)))
        os.utime(kept.fileno())
        return msgspec.msgpack.decode(record, type=Index), open(os.dup(kept.fileno()), "rb")
    _drop_stale()
    try:
        return _build(archive, place)
    except OSError as error:
        raise StoreError(
            f"cannot index {archive.path} in {place.parent}: {error.strerror}; "
            "XDG_CACHE_HOME can name another folder"
        ) from None


def _build(archive: Archive, place: Path) -> tuple[Index, IO[bytes]]:
    with tempfile.TemporaryDirectory(dir=place.parent, prefix="draft-") as drafts:
        draft = Path(drafts, "index")
        draft.touch(0o600)
        with open(draft, "r+b") as file:
            index, start = scan(archive, file), file.tell()
            compressor = zstandard.ZstdCompressor(write_checksum=True)
            file.write(compressor.compress(msgspec.msgpack.encode(index)) + start.to_bytes(8))
            file.flush()
            # This symlink tells `_drop_stale` whose index it is.
            with suppress(FileExistsError):
                place.with_suffix(".of").symlink_to(archive.path)
            draft.rename(place)
            return index, open(os.dup(file.fileno()), "rb")


def _drop_stale() -> None:
    """Those of archives that have changed or gone, or that nobody has opened for long."""
    for link in _folder().glob("*.of"):
        place, is_wanted = link.with_suffix(""), False
        with suppress(OSError):
            is_current = place == place_of(os.readlink(link), version_of(link.stat()))
            is_wanted = is_current and time.time() - place.stat().st_mtime < _UNUSED_SECONDS
        if not is_wanted:
            place.unlink(missing_ok=True)
            link.unlink(missing_ok=True)
    for draft in _folder().glob("draft-*/index"):  # of a process that was killed
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > 86400:
                draft.unlink()
                draft.parent.rmdir()
