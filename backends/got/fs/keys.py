"""From paths to keys and back."""

from backends.errors import Damaged

# The files that hard links share lie beside the tree, whose keys all start with a slash.
LINKS = b"links"


def info_key(path: bytes) -> bytes:
    if not path:
        return b"/"
    return LINKS + path + b"/" if path[0] == 0x2F else b"/" + path + b"/"


def extent_key(key: bytes, end: int) -> bytes:
    """The key of the extent that ends at `end`, in the file whose Info is at `key`."""
    return key + b"\0" + end.to_bytes(8)


def extents_end(key: bytes) -> bytes:
    """Above a file's extents, and below a directory's entries."""
    return key + b"\1"


def subtree_end(key: bytes) -> bytes:
    """Above every key that starts with the Info key `key`."""
    return key[:-1] + b"0"


def split_key(key: bytes) -> tuple[bytes, int | None]:
    """The Info key that a key belongs to, and the end offset if it is an extent's."""
    owner, nul, offset = key.partition(b"\0")
    if not owner.endswith(b"/") or (nul and len(offset) != 8):
        raise Damaged("a key of the tree is malformed")
    return owner, int.from_bytes(offset) if nul else None


def path_of(key: bytes) -> bytes:
    owner = key.partition(b"\0")[0]
    return owner[len(LINKS) : -1] if owner.startswith(LINKS) else owner[1:-1]


def tail(key: bytes) -> bytes:
    """The part of a key that survives a parent's rename: an extent's offset, or the last name."""
    return key[-8:] if 0 in key else key[key.rfind(b"/", 0, -1) + 1 :]
