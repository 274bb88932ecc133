"""A tree as the bytes of a pax tar.

libarchive is not used here: it has to be fed every hole as zeros, and it recodes names.
"""

import os
import re
import stat
import tarfile
import unicodedata
from collections.abc import Iterable, Iterator

from backends.errors import StoreError
from backends.store import Progress
from backends.tree import Bytes, Info, Reader, Tree, join
from fusefs.commands.copying.sources import Followed, OneFile
from fusefs.commands.destination import Rules
from fusefs.common.failures import plain

_RECORD = tarfile.BLOCKSIZE
_NAME = 100  # the bytes that a plain header has for a name
_LIMITS = {"size": 8**11, "mtime": 8**11, "uid": 8**7, "gid": 8**7}
_TYPES = {
    stat.S_IFREG: tarfile.REGTYPE,
    stat.S_IFDIR: tarfile.DIRTYPE,
    stat.S_IFLNK: tarfile.SYMTYPE,
    stat.S_IFIFO: tarfile.FIFOTYPE,
    stat.S_IFCHR: tarfile.CHRTYPE,
    stat.S_IFBLK: tarfile.BLKTYPE,
}


def entries(tree: Tree, rules: Rules, notes: list[str]) -> Iterator[tuple[bytes, Info]]:
    """What the tar is to hold, by name and depth first, as GNU tar needs to set folders' times."""
    root = tree.stat(b"")
    assert root is not None
    pending = [(b"", root)]
    while pending:
        path, info = pending.pop()
        if info.is_symlink and isinstance(tree, Followed):
            try:
                info = tree.follow(path)
            except (StoreError, OSError) as error:
                if not (rules.excludes and rules.excludes(path, False)):
                    raise plain(error, f"cannot follow {os.fsdecode(path)}: ") from None
        if path and rules.excludes and rules.excludes(path, info.is_dir):
            continue
        if stat.S_IFMT(info.mode) not in _TYPES:
            notes.append(f"left out {os.fsdecode(path)}, as a tar cannot hold a socket")
            continue
        has_mode = tree.has_owners or tree.has_mode(path)
        if rules.defaults and not tree.has_owners:
            info = rules.defaults.filled(info, has_mode, None, Info(stat.S_IFDIR))
        rules.counts.added += bool(path)
        rules.counts.size += info.size * info.is_file
        if path or (has_mode and not isinstance(tree, OneFile)):
            if rules.admit:
                rules.admit(info)
            yield path, info
        if info.is_dir:
            below = {join(path, name): each for name, each in tree.list(path)}
            pending += sorted(below.items(), reverse=True)


def packed(
    tree: Tree, members: Iterable[tuple[bytes, Info]], progress: Progress
) -> Iterator[Bytes]:
    """If the tree fails, this stops inside a member, so that no reader takes it for a whole tar."""
    first_names: dict[int, bytes] = {}
    is_between_members, path = True, None
    try:
        for path, info in members:
            first_name = first_names.setdefault(info.link, path) if info.link else path
            if first_name != path:
                yield _header(path, info, same_as=first_name)
            elif not info.is_file:
                yield _header(path + b"/" * info.is_dir if path else b"./", info)
            else:
                for piece in _file(path, info, tree.open(path), progress):
                    yield piece
                    is_between_members = False
            is_between_members, path = True, None
    except (StoreError, OSError) as error:
        if is_between_members:
            yield _extended(_RECORD)
        where = f"cannot read {os.fsdecode(path)}, so the tar is not made: " if path else ""
        raise plain(error, where) from None
    yield bytes(2 * _RECORD)


def _file(path: bytes, info: Info, reader: Reader, progress: Progress) -> Iterator[Bytes]:
    changed = StoreError("it changed while it was being copied")
    if reader.size != info.size:
        raise changed
    ranges = _whole_records(reader)
    size = sum(end - start for start, end in ranges)
    if size == info.size:
        yield _header(path, info, size)
    else:
        # This is version 1.0 of GNU's sparse files. A last, empty range gives a final hole.
        numbers = [(start, end - start) for start, end in ranges] + [(info.size, 0)]
        listing = b"%d\n" % len(numbers) + b"".join(b"%d\n%d\n" % each for each in numbers)
        listing += _padding(len(listing))
        yield _header(path, info, len(listing) + size, is_sparse=True) + listing
    left = size
    for start, end in ranges:
        for block in reader.blocks(start, end):
            left -= len(block)
            progress(len(block))
            yield block
    if left:
        raise changed
    yield _padding(size)


def _whole_records(reader: Reader) -> list[tuple[int, int]]:
    """The ranges with data, widened, since GNU tar reads each from the start of a record."""
    ranges: list[tuple[int, int]] = []
    for start, end in reader.data_ranges():
        start, end = start - start % _RECORD, min(end + -end % _RECORD, reader.size)
        if ranges and start <= ranges[-1][1]:
            start = ranges.pop()[0]
        ranges.append((start, end))
    return ranges


def _header(
    name: bytes, info: Info, size: int = 0, same_as: bytes = b"", is_sparse: bool = False
) -> bytes:
    target, records = same_as or info.target, {}
    if not (_is_composed_text(name) and _is_composed_text(target)):
        records[b"hdrcharset"] = b"BINARY"  # or bsdtar would refuse it, or change it
    if is_sparse:
        sparse = {b"major": b"1", b"minor": b"0", b"name": name, b"realsize": b"%d" % info.size}
        records |= {b"GNU.sparse." + key: value for key, value in sparse.items()}
        name = b"GNUSparseFile.0/" + name.rpartition(b"/")[2][:80]
    elif len(name) > _NAME or not name.isascii():
        records[b"path"] = name
    if len(target) > _NAME or not target.isascii():
        records[b"linkpath"] = target
    header = tarfile.TarInfo(name[:_NAME].decode("latin-1"))
    header.type = tarfile.LNKTYPE if same_as else _TYPES[stat.S_IFMT(info.mode)]
    header.mode, header.linkname = info.mode, target[:_NAME].decode("latin-1")
    if not info.is_dir:
        header.name = header.name.rstrip("/")  # a name that was cut there would mean a directory
    header.devmajor, header.devminor = os.major(info.rdev), os.minor(info.rdev)
    seconds, fraction = divmod(info.mtime_ns, 10**9)
    for key, value in {"size": size, "mtime": seconds, "uid": info.uid, "gid": info.gid}.items():
        if 0 <= value < _LIMITS[key]:
            setattr(header, key, value)
        else:
            records[key.encode()] = b"%d" % value
    # GNU tar and bsdtar disagree on what a fraction means before 1970.
    if fraction and seconds >= 0:
        records[b"mtime"] = b"%d.%09d" % (seconds, fraction)
    for xattr, content in () if same_as else info.xattrs:
        # Only what GNU tar would misread is escaped, since bsdtar does not undo it.
        escaped = re.sub(rb"=|%(?=25|3D)", lambda each: b"%%%02X" % ord(each[0]), xattr)
        records[b"SCHILY.xattr." + escaped] = content
    body = b"".join(_record(*each) for each in records.items())
    extended = _extended(len(body)) + body + _padding(len(body)) if body else b""
    return extended + header.tobuf(tarfile.USTAR_FORMAT, "latin-1")


def _is_composed_text(name: bytes) -> bool:
    text = name.decode(errors="replace")
    return text.encode() == name and unicodedata.is_normalized("NFC", text)


def _extended(size: int) -> bytes:
    header = tarfile.TarInfo("PaxHeader")
    header.type, header.size = tarfile.XHDTYPE, size
    return header.tobuf(tarfile.USTAR_FORMAT)


def _record(key: bytes, value: bytes) -> bytes:
    """It starts with its length, which counts its own digits."""
    rest = b" %s=%s\n" % (key, value)
    digits = len(str(len(rest) + len(str(len(rest)))))
    return b"%d%s" % (len(rest) + digits, rest)


def _padding(size: int) -> bytes:
    return bytes(-size % _RECORD)
