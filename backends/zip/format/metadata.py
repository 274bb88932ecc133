"""An entry's mode and modification time, in the several ways that archives hold them."""

import stat
import time
from functools import lru_cache
from struct import Struct as Packing

from backends.zip.format.records import (
    PKWARE_UNIX_FIELD,
    UNIX,
    Entry,
    fields,
    find_field,
    without_fields,
)

SECOND = 1_000_000_000

NTFS_FIELD = 0x000A
TIME_FIELD = 0x5455
OLD_UNIX_FIELDS = (PKWARE_UNIX_FIELD, 0x5855)
TIME_FIELDS = (NTFS_FIELD, TIME_FIELD, *OLD_UNIX_FIELDS)

# id, length, which times follow, mtime
_TIME = Packing("<HHBi")
# id, length, reserved, tag, the tag's length, mtime, atime, creation time
_NTFS = Packing("<HHIHHQQQ")
_NTFS_EPOCH = 11_644_473_600 * SECOND
_DOS_2038 = (2038 - 1980) << 25
_DOS_READ_ONLY = 0x01
_DOS_DIRECTORY = 0x10
_HOSTS_WITH_MODES = (UNIX, 19)  # 19 is macOS


def mode_and_mtime(entry: Entry, is_dir: bool) -> tuple[int, int]:
    return _decoded(entry.made_by, entry.external, is_dir, entry.dos_time, entry.extra)


@lru_cache(64)  # neighbours in a listing often agree
def _decoded(
    made_by: int, external: int, is_dir: bool, dos_time: int, extra: bytes
) -> tuple[int, int]:
    return _mode(made_by, external, is_dir), _mtime(dos_time, extra)


def holds_mode(made_by: int, external: int) -> bool:
    mode = external >> 16
    is_typed = mode & 0o170000 in (stat.S_IFREG, stat.S_IFDIR)
    return bool(mode) and (made_by >> 8 in _HOSTS_WITH_MODES or is_typed)


def _mode(made_by: int, external: int, is_dir: bool) -> int:
    """Anything but a directory or a symlink is a regular file: `zip -` marks its input a FIFO."""
    mode = external >> 16
    kind = mode & 0o170000
    if not holds_mode(made_by, external):
        if is_dir:
            return stat.S_IFDIR | 0o755
        return stat.S_IFREG | (0o444 if external & _DOS_READ_ONLY else 0o644)
    mode &= 0o7777
    if not is_dir:
        return mode | (stat.S_IFLNK if kind == stat.S_IFLNK else stat.S_IFREG)
    if kind != stat.S_IFDIR:
        # A file's default mode was put on a directory, which could then not be entered.
        mode |= (mode & 0o444) >> 2
    return mode | stat.S_IFDIR


def says_directory(external: int) -> bool:
    kind = external >> 16 & 0o170000
    return kind == stat.S_IFDIR or (not kind and bool(external & _DOS_DIRECTORY))


def link_name(entry: Entry) -> bytes:
    """What an entry without data links to, if PKWARE's field says so after the times and owner."""
    if entry.size or entry.external >> 16 & 0o170000 not in (stat.S_IFREG, stat.S_IFLNK):
        return b""
    return (find_field(entry.extra, PKWARE_UNIX_FIELD) or b"")[12:]


def _mtime(dos_time: int, extra: bytes) -> int:
    if extra[:2] == b"UT" and len(extra) >= _TIME.size:
        _, length, which, seconds = _TIME.unpack_from(extra)
        if length >= 5 and which & 1 and seconds >= 0:
            return int(seconds * SECOND)
    for kind, body in fields(extra):
        if kind == NTFS_FIELD and len(body) == _NTFS.size - 4:
            _, _, _, tag, _, ticks, _, _ = _NTFS.unpack(bytes(4) + body)
            if tag == 1 and ticks and abs(nanoseconds := ticks * 100 - _NTFS_EPOCH) < 1 << 63:
                return int(nanoseconds)
        elif kind == TIME_FIELD and len(body) >= 5 and body[0] & 1:
            # Writers disagree on the sign, and the DOS year tells which was meant.
            signed = dos_time < _DOS_2038
            return int.from_bytes(body[1:5], "little", signed=signed) * SECOND
        elif kind in OLD_UNIX_FIELDS and len(body) >= 8:
            return int.from_bytes(body[4:8], "little") * SECOND
    return _from_dos(dos_time)


@lru_cache(1024)
def _from_dos(packed: int) -> int:
    day = (1980 + (packed >> 25), max(packed >> 21 & 15, 1), max(packed >> 16 & 31, 1))
    clock = (packed >> 11 & 31, packed >> 5 & 63, (packed & 31) * 2)
    return int(time.mktime((*day, *clock, 0, 0, -1))) * SECOND


def set_mode(entry: Entry, mode: int, keep_host: bool = False) -> None:
    entry.external = mode << 16 | (_DOS_DIRECTORY if stat.S_ISDIR(mode) else 0)
    if not keep_host:
        entry.made_by = UNIX << 8 | entry.made_by & 0xFF
    elif entry.made_by >> 8 != UNIX and not mode & stat.S_IWUSR:
        entry.external |= _DOS_READ_ONLY


def set_mtime(entry: Entry, mtime_ns: int) -> None:
    entry.dos_time, field = _packed_time(mtime_ns // SECOND)
    entry.extra = field + without_fields(entry.extra, TIME_FIELDS) if entry.extra else field


def time_field(entry: Entry) -> bytes:
    """The field that `set_mtime` put first."""
    return entry.extra and entry.extra[: 4 + entry.extra[2]]


@lru_cache(1024)
def _packed_time(seconds: int) -> tuple[int, bytes]:
    local = time.localtime(min(max(seconds, 0), 1 << 33))[:6]
    year, month, day, hour, minute, second = min(
        max(local, (1980, 1, 1, 0, 0, 0)), (2107, 12, 31, 23, 59, 58)
    )
    dos = (year - 1980) << 25 | month << 21 | day << 16 | hour << 11 | minute << 5 | second // 2
    if 0 <= seconds < 1 << 31:
        return dos, _TIME.pack(TIME_FIELD, _TIME.size - 4, 1, seconds)
    ticks = min(max((seconds * SECOND + _NTFS_EPOCH) // 100, 1), (1 << 63) - 1)
    return dos, _NTFS.pack(NTFS_FIELD, _NTFS.size - 4, 0, 1, 24, ticks, ticks, ticks)
