"""Giving each contender memory that is ready for use. It needs only Python's own library."""

import mmap
from contextlib import suppress


def back_memory(mib: int) -> None:
    """Just before a job. A virtual machine gives free pages back to its host within seconds,
    and is slow to get them again, so a job's time would depend on what the last one freed.
    """
    size = mib << 20
    # The page cache takes pages of both sizes, and they come from different free lists.
    for advice in (mmap.MADV_NOHUGEPAGE, mmap.MADV_HUGEPAGE):
        with mmap.mmap(-1, size, mmap.MAP_PRIVATE) as memory:
            with suppress(OSError):
                memory.madvise(advice)
            memory[:: mmap.PAGESIZE] = bytes(size // mmap.PAGESIZE)
