"""The folders that a format derives from the head (`Views.hidden_folders`)."""

from collections.abc import Iterator

from msgspec.structs import replace

from backends.facets import Views
from fusefs.worktree.node import Node
from fusefs.worktree.pinned import Pinned
from fusefs.worktree.tree import WorkTree

# Our own commits change these folders without the kernel's knowing.
_STALENESS = 1.0


def hidden_folders(shown: WorkTree) -> dict[bytes, WorkTree]:
    views = Views.find(shown.store)
    names = views.hidden_folders(shown.store.head) if views else ()
    return {name: HiddenFolder(shown, name) for name in names}


class HiddenFolder(WorkTree):
    """Read-only. It treats each move of the head as another writer's commit."""

    def __init__(self, shown: WorkTree, name: bytes) -> None:
        self._origin, self._derived_from = shown.store, shown.store.head
        view = Pinned(self._origin, Views.of(self._origin).hidden_folders(self._derived_from)[name])
        is_fixed = self._origin.traits.staleness is None and not self._origin.writable
        staleness = None if is_fixed else self._origin.traits.staleness or _STALENESS
        view.traits = replace(view.traits, immutable_roots=False, staleness=staleness)
        super().__init__(view, label=name)
        self.files.before_stat = self._derive

    def lookup(self, directory: Node, name: bytes) -> Node | None:
        self._derive()
        return super().lookup(directory, name)

    def entries(self, directory: Node, needs_sizes: bool = True) -> Iterator[tuple[bytes, Node]]:
        self._derive()
        return super().entries(directory, needs_sizes)

    def _derive(self) -> None:
        if (head := self._origin.head) is not self._derived_from:
            self.store.head = Views.of(self._origin).hidden_folders(head)[self.label]
            self._derived_from = head
            self.follow_head()
