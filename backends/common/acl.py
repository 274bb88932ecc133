"""POSIX access control lists, as Linux keeps them in two extended attributes.

While an entry has a list, the group's bits of its mode are the list's *mask*: the most that any
named user or group may do. The owning group's own rights are in the list.
"""

import struct

from msgspec.structs import replace

from backends.tree import Info

ACCESS, DEFAULT = b"system.posix_acl_access", b"system.posix_acl_default"

_HEADER = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")  # tag, rights, id
_OWNER, _NAMED_USER, _GROUP, _NAMED_GROUP, _MASK, _OTHER = 0x01, 0x02, 0x04, 0x08, 0x10, 0x20


def _entries(info: Info, name: bytes) -> list[tuple[int, int, int]]:
    body = dict(info.xattrs).get(name, b"")[len(_HEADER) :]
    return [] if len(body) % _ENTRY.size else list(_ENTRY.iter_unpack(body))


def plain_mode(info: Info) -> int:
    """The mode for a place where the list is hidden or dropped. It gives nobody more rights."""
    entries = _entries(info, ACCESS) if info.xattrs else ()
    if not any(tag == _MASK for tag, _, _ in entries):
        return info.mode
    mode = info.mode
    for tag, rights, _ in entries:
        # Someone who is named in the list would count as the group, or as any other.
        if tag in (_NAMED_USER, _GROUP):
            mode &= ~0o070 | rights << 3
        if tag in (_NAMED_USER, _NAMED_GROUP):
            mode &= ~0o007 | rights & info.mode >> 3
    return mode


def inherited(info: Info, directory: Info) -> Info:
    """A new entry as the kernel would make it, if its directory has a default list."""
    if not directory.xattrs or info.is_symlink or ACCESS in dict(info.xattrs):
        return info
    entries = _entries(directory, DEFAULT)
    if not entries:
        return info
    has_mask = any(tag == _MASK for tag, _, _ in entries)
    shifts = {_OWNER: 6, _MASK if has_mask else _GROUP: 3, _OTHER: 0}
    mode, access, xattrs = info.mode & ~0o777, _HEADER, dict(info.xattrs)
    for tag, rights, who in entries:
        if tag in shifts:
            rights &= info.mode >> shifts[tag] & 7
            mode |= rights << shifts[tag]
        access += _ENTRY.pack(tag, rights, who)
    if has_mask:
        xattrs[ACCESS] = access
    if info.is_dir:
        xattrs[DEFAULT] = dict(directory.xattrs)[DEFAULT]
    return replace(info, mode=mode, xattrs=tuple(sorted(xattrs.items())))
