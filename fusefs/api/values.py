"""Where the bytes of a session's changes wait: in memory, in the spool, or in the store already."""

import threading
from collections.abc import Sequence

from backends.changes import Content, Extent, Uploaded
from backends.store import Store
from backends.tree import Bytes
from fusefs.worktree.content.spool import Spool

HELD_MAX = 32 << 20  # of values in memory; any more go to the spool
UPLOADED_MIN = 64 << 10


class Values:
    """For one commit. Safe from several threads."""

    def __init__(self, store: Store) -> None:
        self._upload, self._spool = store.upload(), Spool(store.traits.is_encrypted)
        self._lock, self._held = threading.Lock(), 0

    def keep(self, data: Bytes, may_upload: bool = False) -> Content:
        """A copy that lasts until `close`."""
        size = len(data)
        if may_upload and self._upload and size > UPLOADED_MIN:
            extents = self._upload.add(_Held(bytes(data)), 0, size)
            if any(isinstance(each.data, Uploaded) for each in extents):
                return Content(size, [new for each in extents for new in self._lasting(each)])
        with self._lock:
            self._held += size
            if self._held <= HELD_MAX:
                return _Held(bytes(data))
            return Content(size, self._spool.add(0, data))

    def _lasting(self, extent: Extent) -> list[Extent]:
        if not isinstance(extent.data, _Held):
            return [extent]
        with self._lock:
            data = extent.data.read(extent.offset, extent.end - extent.start)
            return self._spool.add(extent.start, data)

    def close(self) -> None:
        if self._upload:
            self._upload.close()


class _Held(Content):
    """One object in place of six, as many thousands of those would set off Python's collector."""

    old = None

    def __init__(self, data: bytes) -> None:
        self._data, self.size = data, len(data)

    @property
    def extents(self) -> Sequence[Extent]:  # type: ignore[override]
        return (Extent(0, self.size, self),) if self.size else ()

    def read(self, offset: int, size: int) -> Bytes:
        return self._data[offset : offset + size]
