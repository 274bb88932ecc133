"""Bringing back an older state."""

from backends.store import Store
from backends.tree import Tree


def restore(store: Store, tree: Tree) -> None:
    """Make `tree` the head. The old head stays in the log."""
    store.restore(tree)
