"""Handing small files to the kernel before it asks, which saves the request to read them."""

from collections.abc import Iterator
from stat import S_ISREG
from typing import Any

import pyfuse3

from backends.errors import StoreError
from fusefs.mount.fuse.inodes import Inodes
from fusefs.mount.fuse.loop import Loop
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
        self._held: Node | None = None  # has its reader ready for the open that we expect

    def let_go(self) -> None:
        if node := self._held:
            self._held = None
            with node.tree.lock:
                node.drop_reader()

    def on_open(self, node: Node) -> None:
        """For reading."""
        if node is self._held:
            self._held = None
        else:
            self.let_go()
            # Another opener might hold a page locked while it waits for us.
            if node.opens == 1 and not node.tree.store.remote:
                self._offer(node)
        number = node.number
        if number == self._expected and node.tree.may_look_ahead:
            self._loop.chore = self._offer_next()
        self._expected = number + 1

    def _offer_next(self) -> Iterator[None]:
        node = self._inodes.nodes.get(self._expected)
        if node and S_ISREG(node.info.mode) and not (node.opens or node.draft):
            self._held = node
            self._offer(node)
        yield from ()

    def _offer(self, node: Node) -> None:
        cached, number = self._inodes.cached, node.number
        if 0 < node.info.size <= LIMIT and number not in cached:
            cached.add(number)
            try:
                _notify_store(number, 0, node.tree.read_all(node))
            except (StoreError, OSError):
                return  # it fails again in `open` or `read`, which can report it
