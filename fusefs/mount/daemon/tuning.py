"""What keeps a daemon's process quick and small. None of it is needed to work."""

import gc
import resource
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from backends.common.libc import libc
from fusefs.mount.daemon.mountpoints import TYPE, mounted_at

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_TIDY_SECONDS = 10.0
_USUAL_READ_AHEAD_KIB, _LONG_READ_AHEAD_KIB = 128, 1024


def tune_process() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    gc.freeze()  # the modules, which the collector need not look at again
    gc.set_threshold(5000)  # most of what a lookup makes is there to stay
    # A request lets go of the GIL several times, and during a commit would wait 5 ms each time.
    sys.setswitchinterval(0.0005)
    # Or glibc maps and unmaps each buffer of data, and every page of it faults anew.
    with suppress(AttributeError):
        mallopt = libc.mallopt
        mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
        # Threads come and go with commits, and each would leave free memory in a heap of its own.
        mallopt(_M_ARENA_MAX, 2)


def lengthen_read_ahead(point: str) -> None:
    """Only root may. It must follow the kernel's first request, whose reply sets the length."""
    with suppress(OSError):
        if (mounted := mounted_at(point)) and mounted.type == TYPE:
            setting = Path("/sys/class/bdi", mounted.device, "read_ahead_kb")
            if int(setting.read_text()) == _USUAL_READ_AHEAD_KIB:  # else an operator has chosen
                setting.write_text(str(_LONG_READ_AHEAD_KIB))


def keep_memory_level(progress: Callable[[], int]) -> None:
    """Give back the memory that commits and downloads leave behind, whenever `progress` has moved.

    Python's collector goes by the number of objects, so a few cycles that hold large buffers stay
    for hours. And glibc by itself returns only what is free at the end of a heap.
    """

    def tidy() -> None:
        seen, pause = progress(), _TIDY_SECONDS
        while True:
            time.sleep(pause)
            if seen != (seen := progress()):
                start = time.thread_time()
                gc.collect()
                with suppress(AttributeError):
                    libc.malloc_trim(0)
                # Requests wait meanwhile, so with many nodes loaded this must be rare.
                pause = max(_TIDY_SECONDS, 1000 * (time.thread_time() - start))

    threading.Thread(target=tidy, name="memory", daemon=True).start()
