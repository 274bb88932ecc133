"""Settings of the process and the kernel that make a daemon quicker. None is needed to work."""

import gc
import resource
import sys
from contextlib import suppress

from backends.common.libc import libc

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    gc.freeze()  # the modules, which the collector need not look at again
    # A request lets go of the GIL several times, and during a commit would wait 5 ms each time.
    sys.setswitchinterval(0.0005)
    # Or glibc maps and unmaps each buffer of data, and every page of it faults anew.
    with suppress(AttributeError):
        mallopt = libc.mallopt
        mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
