"""Finding every blob that a root needs."""

from collections.abc import Callable, Iterator

from backends.errors import Damaged
from backends.got.blobs import Ref
from backends.got.fs.values import Span, decode_extent
from backends.got.kv.nodes import Node, Nodes


def needed_blobs(
    nodes: Nodes, root: Ref, is_wanted: Callable[[Ref], bool], lenient: bool = False
) -> Iterator[Ref | Span]:
    """The extents and the node refs of a tree, each node after all that is below it.

    A node that is not wanted is left out with all below it. So is a damaged one, if `lenient`.
    """
    if is_wanted(root):
        yield from _visit(nodes, is_wanted, lenient, root, None, 0)


def _visit(
    nodes: Nodes,
    is_wanted: Callable[[Ref], bool],
    lenient: bool,
    ref: Ref,
    parent: Node | None,
    index: int,
) -> Iterator[Ref | Span]:
    """A closure that called itself would form a cycle, and keep all that `is_wanted` refers to."""
    try:
        node = nodes.child(parent, index) if parent else nodes.root(ref)
    except Damaged:
        if not lenient:
            raise
        yield ref
        return
    for index, (key, value) in enumerate(zip(node.keys, node.values, strict=True)):
        if not node.level:
            if 0 in key:
                yield decode_extent(key, value)
        elif is_wanted(value):
            yield from _visit(nodes, is_wanted, lenient, value, node, index)
    yield ref
