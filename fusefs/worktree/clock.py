"""The clock by which the kernel dates files.

It is up to a tick behind `time.time_ns`. The kernel dates a `touch` by it, and pyfuse3 does not
tell that from a time that the program chose. So a write must be dated by it too, or it would look
newer than a later `touch`. No call reads it as Linux 6.13 refines it, except by dating a file.
"""

import os
from functools import cache

from backends.common.libc import memfd_create


@cache
def _file() -> int:
    return memfd_create(b"clock")


def now_ns() -> int:
    os.utime(file := _file())
    return os.fstat(file).st_mtime_ns
