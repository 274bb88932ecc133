"""Reading tree nodes out of a bucket without the file data that lies around them."""

from backends.common.ahead import Access
from backends.common.cache import Recent
from backends.common.remote.blocks import BLOCK
from backends.got.packs.files import FileId, Files

_DENSE = 8  # After so many reads in one block, it is taken to be full of nodes.


class SparseReads:
    """A range that is expected is fetched alone, and brings on no guess."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._reads = Recent[tuple[FileId, int], int](4096)  # by block

    def expect(self, file: FileId, offset: int, length: int) -> None:
        block = offset // BLOCK
        before, here, after = (self._reads.get((file, block + step)) or 0 for step in (-1, 0, 1))
        self._reads.discard((file, block))
        self._reads.put((file, block), here + 1, 1)
        is_dense = max(before, here, after) >= _DENSE
        self._files.expect([(file, offset, length)], Access.DENSE if is_dense else Access.SPARSE)
