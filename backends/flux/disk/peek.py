"""Reading blobs from the `content.sqlite` of a broker that is running.

The broker takes far longer to send a blob than SQLite does to find it, and it has jobs to run. So
the file is read with no lock and without its log, which the broker cannot notice. It may be
changing meanwhile, so a blob counts only if it matches its hash, and one that is not found here
says nothing about the store.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress

from backends.errors import Damaged
from backends.flux.disk.connection import SQLITE_ERRORS, UNLOCKED, connect
from backends.flux.disk.sqlite import AS_TEXT, unpacked
from backends.flux.objects.treeobj import digest_of, verified
from backends.flux.objects.value import VALUE_BLOB_SIZE

_BATCH = 500


def peek(state: str, refs: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """Those of the small blobs that can be had from a state directory. It never fails."""
    path = os.path.join(state, "content.sqlite")
    if not os.path.isfile(path):
        return
    for start in range(0, len(refs), _BATCH):
        wanted = {digest_of(ref): ref for ref in refs[start : start + _BATCH]}
        query = (
            f"SELECT hash, size, object FROM objects WHERE max(size, length(object))"
            f" <= {VALUE_BLOB_SIZE} AND hash IN ({','.join([AS_TEXT] * len(wanted))})"
        )
        # A connection would keep the pages that it has read, and a file that Flux has deleted.
        with suppress(*SQLITE_ERRORS), closing(connect(path, UNLOCKED)) as connection:
            for digest, size, stored in connection.execute(query, [*wanted]):
                try:
                    data = verified(ref := wanted[digest], unpacked(ref, size, stored))
                except (KeyError, Damaged):
                    continue
                yield ref, data
