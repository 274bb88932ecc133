"""Taking paths out of many roots, which share most of their nodes."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Collection

from msgspec.structs import replace

from backends.got.blobs import Ref
from backends.got.bounds import include
from backends.got.fs.gotfs import GotFS
from backends.got.fs.keys import extents_end, info_key, path_of, subtree_end
from backends.got.fs.values import PIECE_MAX, Span, decode_extent, decode_info, encode_info
from backends.got.kv.nodes import Node
from backends.got.tree import LONE_FILE, GotTree
from backends.tree import link_path


class Removed:
    """What the purged paths have held, in any root."""

    def __init__(self) -> None:
        self.ranges: dict[Ref, list[int]] = {}
        self.small: set[Span] = set()  # the extents that may each be a whole small file
        self.links: set[int] = set()  # the hard-linked files that keep other names
        self.files: set[bytes] = set()  # their paths, or with a leading slash a hard link's id
        self.inodes: set[int] = set()
        self.count = 0  # It grows whenever any of those may have.

    def add(self, span: Span) -> None:
        include(self.ranges.setdefault(span.ref, []), *span.bounds)
        if not span.start and span.end <= PIECE_MAX:
            self.small.add(span)
        self.count += 1

    def add_file(self, path: bytes, inode: int) -> None:
        self.files.add(path)
        if inode and inode not in self.inodes:
            self.inodes.add(inode)
            self.count += 1


class RootRewriter:
    """Changes no time, so that two copies of a store that are purged alike get the same roots."""

    def __init__(self, fs: GotFS, paths: Collection[bytes]) -> None:
        self._fs, self._kv, self._paths = fs, fs.kv, paths
        self._links: dict[tuple[Ref, bytes], Counter[int]] = {}  # the names in each whole subtree
        self.removed = Removed()
        self.new: dict[Ref, Ref] = {}  # for each root that was looked at, changed or not
        self.held: dict[Ref, list[bytes]] = {}  # the purged paths of each root that has any

    def rewrite(self, root: Ref) -> Ref:
        if root not in self.new:
            tree = GotTree(self._fs, root, may_change=True)
            if held := [path for path in self._paths if tree.stat(path)]:
                self.held[root] = held
            self.new[root] = self._without(tree, held) if held else root
        return self.new[root]

    def _without(self, tree: GotTree, paths: list[bytes]) -> Ref:
        root, top = tree.root, self._kv.nodes.root(tree.root)
        if paths == [LONE_FILE] and not self._fs.stat(root, LONE_FILE):
            self._gather(top, None, b"/", subtree_end(b"/"))
            builder, folder = self._kv.builder(), tree.stat(b"")
            assert folder  # which stands in for a root that is a file
            builder.put(b"/", encode_info(folder))
            return builder.finish()
        cuts: list[tuple[bytes, bytes | None]] = []  # Each is a key, and its new Info if it stays.
        names = Counter[int]()
        for key in sorted(map(info_key, paths)):
            if not (cuts and key.startswith(cuts[-1][0])):
                cuts.append((key, None))
                names += self._gather(top, None, key, subtree_end(key))
        for link, count in sorted(names.items()):
            key = info_key(link_path(link))
            self._gather(top, None, key, extents_end(key))
            info = self._fs.stat(root, link_path(link))
            if info and info.nlink > count:
                self.removed.links.add(link)
                self.removed.count += 1
                cuts.append((key, encode_info(replace(info, nlink=info.nlink - count))))
            else:
                cuts.append((key, None))
        # In one pass, since a root that lacked only some of the paths would store the other names.
        builder, position = self._kv.builder(), b""
        for key, value in cuts:
            builder.copy(root, position, key)
            if value:
                builder.put(key, value)
            position = key + b"\0" if value else subtree_end(key)
        return builder.finish(root, position)

    def _gather(self, node: Node, upper: bytes | None, start: bytes, end: bytes) -> Counter[int]:
        """Note the data in a range of keys. Returns how many names each hard link has there."""
        keys, names = node.keys, Counter[int]()
        stop = bisect_left(keys, end)
        if not node.level:
            for index in range(bisect_left(keys, start), stop):
                if 0 in keys[index]:
                    self.removed.add(decode_extent(keys[index], node.values[index]))
                elif not (info := decode_info(node.values[index])).is_dir:
                    self.removed.add_file(path_of(keys[index]), info.inode)
                    if info.link:
                        names[info.link] += 1
            return names
        for index in range(max(bisect_right(keys, start) - 1, 0), stop):
            bound = keys[index + 1] if index + 1 < len(keys) else upper
            is_inside = keys[index] >= start and bound is not None and bound <= end
            subtree = node.values[index], keys[index]
            found = self._links.get(subtree) if is_inside else None
            if found is None:
                found = self._gather(self._kv.nodes.child(node, index), bound, start, end)
                if is_inside:
                    self._links[subtree] = found
            names.update(found)
        return names
