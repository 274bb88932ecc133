"""The archives of `flux dump`: tars whose names are keys, and whose links are Flux's."""

import stat

from msgspec.structs import replace

from backends.flux.objects.links import text_of
from backends.flux.objects.names import name_of
from backends.flux.objects.treeobj import PRIMARY, Link
from backends.tree import Info

_MODE = 0o644  # of every member, links too


def is_dump(header: bytes) -> bool:
    """By the first header of a tar, as a dump has no mark of its own.

    Flux has libarchive write it, whose numbers end in a space. Unlike that library's `tar`, it
    names no owner and no directory, and a key cannot hold a dot.
    """
    name, mode, magic, owner = header[:100], header[100:108], header[257:263], header[265:329]
    is_plain = magic == b"ustar\0" and not any(owner) and b"." not in name
    return is_plain and mode == b"%06o \0" % _MODE


def converted(name: bytes, info: Info) -> tuple[bytes, Info]:
    """A member as the entry that a mount shows for its key, so that a Flux store gets it back."""
    if stat.S_IMODE(info.mode) != _MODE:
        return name, info
    path = b"/".join(name_of(_text(key)) or key for key in name.split(b"/"))
    if info.is_symlink:
        namespace, separator, target = _text(info.target).partition("::")
        link = Link(target, namespace) if separator else Link(namespace)
        text = text_of(link, path, PRIMARY)
        info = replace(info, mode=stat.S_IFLNK | 0o777, size=len(text), target=text)
    return path, info


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")
