"""Inode numbers that last. Backup tools and git take a changed number for a changed file.

A store that can keep a number gets a new one with each entry. Any other entry's is a hash of its
path, or of the id that its hard links share. A number never comes from content, since the kernel
would take two equal files for one. The two kinds lie in ranges apart.
"""

import secrets
from collections.abc import Iterator
from itertools import count

from cityhash import CityHash64, CityHash64WithSeed

from fusefs.worktree.node import Node

_STORED, _DERIVED = 1 << 62, 1 << 61


def new_numbers() -> Iterator[int]:
    """From a random start, so that writers need not agree, and in a row, so that they compress."""
    return count(_STORED + secrets.randbits(61))


def seed_of(directory: Node) -> int:
    seed: int = CityHash64(directory.path())
    return seed


def lasting_number(node: Node, seed: int | None = None) -> int:
    """`seed` is that of the directory of the node's first name, if the caller has it at hand."""
    info = node.info
    if _STORED <= info.inode < 2 * _STORED:
        return info.inode
    if info.link or not node.names:
        return derive(b"/", info.link)
    directory, name = node.names[0]
    return derive(name, seed_of(directory) if seed is None else seed)


def derive(name: bytes, seed: int) -> int:
    number: int = CityHash64WithSeed(name, seed) >> 3 | _DERIVED
    return number
