"""Writing logs anew with other roots. Times, authors, messages and merges stay as they are."""

from collections.abc import Callable

from msgspec import Raw
from msgspec.msgpack import encode
from msgspec.structs import replace

from backends.errors import Damaged
from backends.got import history
from backends.got.blobs import Blobs, Ref
from backends.got.packs.refs import Branch, Entry


class LogRewriter:
    def __init__(
        self, blobs: Blobs, entry: Callable[[Entry], Entry], is_purged: Callable[[bytes], bool]
    ) -> None:
        self._blobs, self._entry, self._is_purged = blobs, entry, is_purged
        self._new: dict[Ref, Ref] = {}

    def rewrite(self, branch: Branch) -> Branch:
        # A stack of its own, since a log has far more pages than Python allows nested calls.
        stack = [branch.log]
        while stack:
            if (ref := stack.pop()) in self._new:
                continue
            try:
                page = history.load(self._blobs, ref)
            except Damaged:
                # A merged log may end early. For any other, the collection that follows fails.
                self._new[ref] = ref
                continue
            parents = (page.older, *(each.log for each in page.merged))
            if waiting := [each for each in parents if each and each not in self._new]:
                stack += (ref, *waiting)
            else:
                data = self._page(page).encode()
                self._new[ref] = ref if data == page.encode() else self._blobs.put(data)
        return self._branch(branch)

    def _branch(self, branch: Branch) -> Branch:
        return Branch(self._entry(branch.head), branch.length, self._new[branch.log])

    def _page(self, page: history.Page) -> history.Page:
        old = page.facts
        contested = tuple(path for path in old.contested if not self._is_purged(path))
        facts = history.Facts(tuple(map(self._branch, old.merged)), contested)
        # Equal entries may have different roots, so it is the encodings that are compared.
        more = page.more if encode(facts) == encode(old) else Raw(encode(facts))
        entries = tuple(map(self._entry, page.entries))
        return replace(page, entries=entries, older=page.older and self._new[page.older], more=more)
