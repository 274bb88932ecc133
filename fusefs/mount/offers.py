"""Handing small files to the kernel before it asks, which saves the request to read them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pyfuse3

from backends.errors import StoreError
from fusefs.mount.inodes import Inodes
from fusefs.mount.loop import Loop
from fusefs.worktree.node import Node

LIMIT = 128 << 10

# Untyped, since it takes any buffer.
_notify_store: Any = pyfuse3.notify_store


class Offers:
    """A file goes when it is opened, or sooner if a program is working through its directory.

    Nodes are numbered as they are listed, so the next file of `tar` or `cp -r` has the next number.
    """

    def __init__(self, inodes: Inodes, loop: Loop) -> None:
        self._inodes, self._loop = inodes, loop
        self._expected = 0
        self._held: Node | None = None  # opened by us, so that its own open finds it ready

    def let_go(self) -> None:
        """After any open, the held file is either the program's or a wrong guess."""
        if node := self._held:
            self._held = None
            node.tree.close(node, writing=False)

    def on_open(self, node: Node) -> None:
        # Another opener might hold a page locked while it waits for us, so only the first will do.
        if node.opens == 1 and self._is_wanted(node) and not node.tree.store.remote:
            self._offer(node)
        if node.number == self._expected and node.tree.may_look_ahead:
            self._loop.chore = self._offer_next()
        self._expected = node.number + 1

    def _offer_next(self) -> Iterator[None]:
        node = self._inodes.nodes.get(self._expected)
        if node and node.info.is_file and not (node.opens or node.draft) and self._is_wanted(node):
            node.tree.open(node, writing=False)
            self._held = node
            self._offer(node)
        yield

    def _is_wanted(self, node: Node) -> bool:
        return 0 < node.info.size <= LIMIT and node.number not in self._inodes.cached

    def _offer(self, node: Node) -> None:
        self._inodes.cached.add(node.number)
        # Whatever fails here fails again in `read`, which can report it.
        with suppress(StoreError, OSError):
            _notify_store(node.number, 0, node.tree.read(node, 0, node.info.size))
