"""Finding the paths that keep bytes which a purged path had too."""

from collections.abc import Iterator, Mapping

from backends.got.blobs import Ref, ref_of
from backends.got.bounds import exclude, include, overlaps
from backends.got.fs.keys import LINKS, path_of
from backends.got.fs.reader import DataCache
from backends.got.fs.values import Span, decode_extent, decode_info
from backends.got.kv.nodes import Node, Nodes
from backends.got.purging.roots import Removed
from backends.got.tree import LONE_FILE
from backends.tree import link_path


class Copies:
    """Each node is looked at once for each place that it has, however many roots share it."""

    def __init__(self, nodes: Nodes, removed: Removed) -> None:
        self._nodes, self._removed = nodes, removed
        self._data = DataCache(nodes.blobs)
        self._seen: set[tuple[Ref, bytes]] = set()
        self._seen_for_links: set[tuple[Ref, bytes]] = set()
        self._links = set(map(link_path, removed.links))
        self._needed: dict[Ref, list[int]] = {}
        # Equal small files mostly share an extent, but not if two writers have each stored one.
        self._sizes = {span.end for span in removed.small}
        self._digests = set(map(self._digest, removed.small))
        self.count = removed.count
        self.paths: dict[bytes, str] = {}  # each with a revision that has it

    def search(self, revisions: Mapping[Ref, str]) -> None:
        if not (self._removed.ranges or self._removed.inodes or self._links):
            return
        known = len(self._links)
        for root, revision in revisions.items():
            for key, value in self._pairs(self._nodes.root(root), self._seen):
                if self._is_copy(key, value) if 0 in key else self._is_same_file(value):
                    if key.startswith(LINKS):
                        self._links.add(path_of(key))
                    else:
                        self.paths.setdefault(path_of(key) or LONE_FILE, revision)
        if len(self._links) > known:
            self._seen_for_links.clear()
        for root, revision in revisions.items() if self._links else ():
            for key, value in self._pairs(self._nodes.root(root), self._seen_for_links):
                link = 0 if 0 in key or key.startswith(LINKS) else decode_info(value).link
                if link and link_path(link) in self._links:
                    self.paths.setdefault(path_of(key), revision)

    def freed(self) -> dict[Ref, list[int]]:
        """The ranges that only the purged paths have needed."""
        left = self._removed.ranges.items()
        return {ref: exclude(bounds, self._needed.get(ref, ())) for ref, bounds in left}

    def _pairs(self, node: Node, seen: set[tuple[Ref, bytes]]) -> Iterator[tuple[bytes, bytes]]:
        if not node.level:
            yield from zip(node.keys, node.values, strict=True)
            return
        for index, subtree in enumerate(zip(node.values, node.keys, strict=True)):
            if subtree not in seen:
                seen.add(subtree)
                yield from self._pairs(self._nodes.child(node, index), seen)

    def _is_copy(self, key: bytes, value: bytes) -> bool:
        span = decode_extent(key, value)
        if overlaps(self._removed.ranges.get(span.ref, ()), *span.bounds):
            include(self._needed.setdefault(span.ref, []), *span.bounds)
            return True
        return not span.start and span.end in self._sizes and self._digest(span) in self._digests

    def _is_same_file(self, value: bytes) -> bool:
        """A small file that was renamed and then edited shares no extent with what it was."""
        return decode_info(value).inode in self._removed.inodes

    def _digest(self, span: Span) -> Ref:
        start, end = span.bounds
        return ref_of(self._data.get(span.ref, start, end)[start:end])
