"""The folders that a format derives from the head (`Store.hidden_folders`)."""

from collections.abc import Iterator

from backends.tree import Info
from fusefs.worktree.node import Node
from fusefs.worktree.pinned import Pinned
from fusefs.worktree.tree import WorkTree

# Our own commits change these folders without the kernel's knowing.
_STALENESS = 1.0


def hidden_folders(shown: WorkTree) -> dict[bytes, WorkTree]:
    store = shown.store
    return {name: HiddenFolder(shown, name) for name in store.hidden_folders(store.head)}


class HiddenFolder(WorkTree):
    """Read-only. It treats each move of the head as another writer's commit."""

    def __init__(self, shown: WorkTree, name: bytes) -> None:
        self._origin, self._derived_from = shown.store, shown.store.head
        view = Pinned(self._origin, self._origin.hidden_folders(self._derived_from)[name])
        view.has_history, view.staleness = False, self._origin.staleness or _STALENESS
        super().__init__(view, label=name)

    def lookup(self, directory: Node, name: bytes) -> Node | None:
        self._derive()
        return super().lookup(directory, name)

    def entries(self, directory: Node, needs_sizes: bool = True) -> Iterator[tuple[bytes, Node]]:
        self._derive()
        return super().entries(directory, needs_sizes)

    def stat(self, node: Node) -> Info:
        self._derive()
        return super().stat(node)

    def _derive(self) -> None:
        if (head := self._origin.head) is not self._derived_from:
            self.store.head = self._origin.hidden_folders(head)[self.label]
            self._derived_from = head
            self.follow_head()
