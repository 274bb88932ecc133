"""A changed text file as a unified diff, which `patch -p1` and `git apply` take."""

import difflib
import io
import re
from collections.abc import Iterator

from backends.tree import Tree

MAX_TEXT = 16 << 20
_NO_NEWLINE = b"\n\\ No newline at end of file\n"
_SPECIAL = re.compile(rb'[^ -~]|["\\]')


def patch(old: Tree, new: Tree, path: bytes) -> Iterator[bytes]:
    """Its lines, with their ends. There are none unless a file's bytes differ."""
    sides = [(tree, tree.stat(path)) for tree in (old, new)]
    readers = [tree.open(path) if info and info.is_file else None for tree, info in sides]
    names = [
        _quoted(prefix + path) if reader else b"/dev/null"
        for prefix, reader in zip((b"a/", b"b/"), readers, strict=True)
    ]
    if any(reader and reader.size > MAX_TEXT for reader in readers):
        yield b"Not compared: over %d MiB\n" % (MAX_TEXT >> 20)
        return
    before, after = (b"".join(reader.blocks()) if reader else b"" for reader in readers)
    if before == after:
        return
    if 0 in before or 0 in after:
        yield b"Binary files %b and %b differ\n" % (names[0], names[1])
        return
    # Not splitlines, which would also end a line at a lone carriage return.
    ours, theirs = io.BytesIO(before).readlines(), io.BytesIO(after).readlines()
    for line in difflib.diff_bytes(difflib.unified_diff, ours, theirs, names[0], names[1]):
        yield line if line.endswith(b"\n") else line + _NO_NEWLINE


def _quoted(name: bytes) -> bytes:
    if b" " not in name and not _SPECIAL.search(name):
        return name
    return b'"%b"' % _SPECIAL.sub(lambda found: b"\\%03o" % found[0][0], name)
