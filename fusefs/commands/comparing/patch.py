"""Changed text files as a unified diff, which `patch -p1` and `git apply` take."""

import re
from collections.abc import Iterator, Sequence

from backends.tree import Difference, Info, Tree
from fusefs.commands.comparing.renames import Rename

MAX_TEXT = 16 << 20
_SPECIAL = re.compile(rb'[^ -~]|["\\]')
_NO_FILE, _EMPTY_FILE = b"0000000", b"e69de29"  # Git's ids, by which `patch` tells the two apart


class Patches:
    def __init__(self, old: Tree, new: Tree, changes: Sequence[Difference | Rename]) -> None:
        self._trees = old, new
        # Only Git's headers can tell of a rename or an empty file. Once one file has them all
        # must, or `patch` would take the next file's lines for part of that one.
        self._has_headers = any(map(self._needs_header, changes))
        self._moved = {to for x in changes if isinstance(x, Rename) for _, to in x.files}

    def _files(self, path: bytes) -> list[Info | None]:
        infos = (tree.stat(path) for tree in self._trees)
        return [info if info and info.is_file else None for info in infos]

    def _needs_header(self, change: Difference | Rename) -> bool:
        sizes = [info.size for info in self._files(change.path) if info]
        return isinstance(change, Rename) or sizes == [0]

    def of(self, change: Difference | Rename) -> bytes:
        """Empty unless a regular file has moved, come or gone, or its bytes differ."""
        if isinstance(change, Rename):
            return b"".join(self._moves(change))
        return b"" if change.path in self._moved else b"".join(self._edits(change.path))

    def _moves(self, rename: Rename) -> Iterator[bytes]:
        for source, path in rename.files:
            if self._files(path)[1]:
                yield _header(source, path) + b"similarity index 100%\n"
                yield b"rename from %b\nrename to %b\n" % (_quoted(source), _quoted(path))

    def _edits(self, path: bytes) -> Iterator[bytes]:
        old, new = infos = self._files(path)
        if any(info and info.size > MAX_TEXT for info in infos):
            yield b"Not compared: over %d MiB\n" % (MAX_TEXT >> 20)
            return
        before, after = (
            b"".join(tree.open(path).blocks()) if info else b""
            for tree, info in zip(self._trees, infos, strict=True)
        )
        if before == after and bool(old) == bool(new):
            return
        names = (
            _quoted(b"a/" + path) if old else b"/dev/null",
            _quoted(b"b/" + path) if new else b"/dev/null",
        )
        if 0 in before or 0 in after:
            yield b"Binary files %b and %b differ\n" % names
            return
        if self._has_headers:
            yield _header(path, path)
            if (lone := old or new) and not (old and new):
                mode = 0o100755 if lone.mode & 0o100 else 0o100644
                yield b"%b file mode %o\n" % (b"deleted" if old else b"new", mode)
        if before == after:
            yield b"index %b..%b\n" % ((_EMPTY_FILE, _NO_FILE) if old else (_NO_FILE, _EMPTY_FILE))
        else:
            yield b"--- %b\n+++ %b\n" % names + _hunks(before, after)


def _hunks(before: bytes, after: bytes) -> bytes:
    """By libgit2, which settles for a longer diff where the shortest takes quadratic time."""
    import pygit2
    from pygit2.enums import DiffOption

    text = pygit2.Patch.create_from(before, after, flag=DiffOption.FORCE_TEXT).data
    # Git guesses at the name of a function for each hunk, which means nothing in data.
    return re.sub(rb"(?m)^(@@ [^@]* @@).*", rb"\1", text[text.index(b"\n@@") + 1 :])


def _header(source: bytes, path: bytes) -> bytes:
    return b"diff --git %b %b\n" % (_quoted(b"a/" + source), _quoted(b"b/" + path))


def _quoted(name: bytes) -> bytes:
    if b" " not in name and not _SPECIAL.search(name):
        return name
    return b'"%b"' % _SPECIAL.sub(lambda found: b"\\%03o" % found[0][0], name)
