"""One version of a directory's entries, as the kernel is given them."""

from collections.abc import Iterator
from itertools import count, islice

from backends.tree import Tree
from fusefs.worktree.node import Node
from fusefs.worktree.tree import WorkTree
from fusefs.worktree.waits import waiting_allowed

DOTS = 2
POSITION_BITS = 32  # of an offset, below the listing's id
_STEP = 8  # entries between two looks for a request
_MOST_PREPARED = 512
_ids = count()


class Listing:
    """A position is an index into the names met so far, so it stays valid.

    A program may go from the kernel's copy of one listing on to us, or to its copy of a later one.
    The id in each offset keeps it from taking a position in one for that in another.
    """

    def __init__(self, tree: WorkTree, directory: Node) -> None:
        self.tree, self.directory = tree, directory
        self.id = next(_ids) % (1 << 63 - POSITION_BITS)
        self.last_file = 0  # the number of the last one that the kernel has been given
        self._start()

    @property
    def length(self) -> int:
        return len(self._names)

    @property
    def is_current(self) -> bool:
        """For a tree whose head never changes unnoticed."""
        return not self._failure and self._version == self.tree.version(self.directory)

    def is_true_of(self, head: Tree) -> bool:
        """Whether that head has the same names. For a thread that may wait."""
        path, names = self.directory.home_path(), set(self._names[DOTS:])
        with waiting_allowed():
            return path is not None and names == {name for name, _ in head.list_names(path)}

    def _start(self) -> None:
        self._entries = self.tree.entries(self.directory, needs_sizes=False)
        self._version = self.tree.version(self.directory)
        self._names = [b".", b".."]
        self._ready: list[Node] = []  # what `prepare` found under the first names
        self._failure: Exception | None = None
        self._last: Node | None = None
        self.is_complete = False

    @property
    def _is_ready(self) -> bool:
        return bool(self._ready) and self.is_current

    def ends_at(self, position: int) -> bool:
        return self.is_complete and position >= len(self._names)

    def rewind(self) -> None:
        """Only while it `is_current`, so that the same names come in the same order."""
        if not self._ready:
            self._start()

    def prepare(self) -> Iterator[None]:
        """Load the first entries, in short steps. No step may run once `since` has been called."""
        for done, (_, _, node) in enumerate(islice(self._further(0), _MOST_PREPARED), 1):
            self._ready.append(node)
            if done % _STEP == 0:
                yield

    def since(self, start: int) -> Iterator[tuple[int, bytes, Node]]:
        """The entries from a position on, each with the position after it."""
        directory, names = self.directory, self._names
        for position in range(start, DOTS):
            is_parent = position == 1 and directory.names
            yield position + 1, names[position], directory.names[0][0] if is_parent else directory
        done = max(start, DOTS)
        if self._is_ready and (ready := self._ready[done - DOTS :]):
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
        # The kernel may keep this listing for long, which must not keep an old head in use.
        self.is_complete, self._entries, self._last = True, iter(()), None
