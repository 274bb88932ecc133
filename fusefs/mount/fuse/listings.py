"""Open directories, and getting the next one ready for a program that walks the tree."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

from fusefs.mount.connection.loop import Loop
from fusefs.mount.fuse.inodes import Inode, Inodes
from fusefs.worktree.node import Node

_DOTS = 2
_STEP = 8  # entries between two looks for a request
_MOST_PREPARED = 512
_MOST_EXPECTED = 4096


class Listing:
    """An open directory. A position is an index into the names met so far, so it stays valid."""

    def __init__(self, directory: Inode) -> None:
        self.tree, self.directory = directory.tree, directory.node
        self.last_file: Inode | None = None  # that the kernel has been given
        self._start()

    def _start(self) -> None:
        self._entries = self.tree.entries(self.directory, needs_sizes=False)
        self._version = self.tree.version(self.directory)
        self._names = [b".", b".."]
        self._ready: list[Node] = []  # what `prepare` found under the first names
        self._failure: Exception | None = None
        self._last: Node | None = None
        self._is_complete = False

    @property
    def _is_ready(self) -> bool:
        return bool(self._ready) and self._version == self.tree.version(self.directory)

    def ends_at(self, position: int) -> bool:
        return self._is_complete and position >= len(self._names)

    def rewind(self) -> None:
        if self._failure or not self._is_ready:
            self._start()

    def prepare(self) -> Iterator[None]:
        """Load the first entries, in short steps. No step may run once `since` has been called."""
        for count, (_, _, node) in enumerate(islice(self._further(0), _MOST_PREPARED), 1):
            self._ready.append(node)
            if count % _STEP == 0:
                yield

    def since(self, start: int) -> Iterator[tuple[int, bytes, Node]]:
        """The entries from a position on, each with the position after it."""
        directory, names = self.directory, self._names
        for position in range(start, _DOTS):
            is_parent = position == 1 and directory.names
            yield position + 1, names[position], directory.names[0][0] if is_parent else directory
        done = max(start, _DOTS)
        if self._is_ready and (ready := self._ready[done - _DOTS :]):
            end = done + len(ready)
            yield from zip(range(done + 1, end + 1), names[done:end], ready, strict=True)
            done = end
        self._ready = []
        for position in range(done, len(names)):
            if node := self._again(names[position]):
                yield position + 1, names[position], node
        yield from self._further(start)

    def _again(self, name: bytes) -> Node | None:
        """Each reply ends with an entry that did not fit. A lookup would fetch its size."""
        last = self._last
        if last and last.info.size_unknown and (self.directory, name) in last.names:
            return last
        return self.tree.lookup(self.directory, name)

    def _further(self, start: int) -> Iterator[tuple[int, bytes, Node]]:
        # An iterator that has raised is finished, which must not pass for the directory's end.
        if self._failure:
            raise self._failure
        names = self._names
        try:
            for name, node in self._entries:
                names.append(name)
                self._last = node
                if len(names) > start:
                    yield len(names), name, node
        except Exception as error:
            self._failure = error
            raise
        self._is_complete = True


class ListingPrefetch:
    """Follows `find`, `du` and their like, which go depth first and in the order listed."""

    def __init__(self, inodes: Inodes, loop: Loop) -> None:
        self._inodes, self._loop = inodes, loop
        self._expected: deque[int] = deque(maxlen=_MOST_EXPECTED)  # the next directory is the last
        self._found: list[int] = []
        self._is_followed = False
        self._next: Listing | None = None

    def open(self, inode: Inode) -> Listing:
        directory = inode.node
        self._expected.extend(reversed(self._found))
        self._found = []
        self._is_followed = bool(self._expected) and self._expected.pop() == directory.number
        if not self._is_followed:
            self._expected.clear()
        prepared = self._next
        self.drop_guess()
        return prepared if prepared and prepared.directory is directory else Listing(inode)

    def drop_guess(self) -> None:
        if self._next:
            self._next = self._loop.idle_task = None

    def on_listed(self, subdirectories: list[int]) -> None:
        """After each part of a listing."""
        self._found += subdirectories[: _MOST_EXPECTED - len(self._found)]
        if self._is_followed and self._next is None and (self._found or self._expected):
            inode = self._inodes.get(self._found[0] if self._found else self._expected[-1])
            if inode and inode.tree.may_look_ahead:
                self._next = Listing(inode)
                self._loop.idle_task = self._next.prepare()
