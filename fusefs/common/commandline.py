"""Every user of a machine can read a process's command line, and a daemon keeps its own."""

import os
from contextlib import suppress
from pathlib import Path

from backends.common.urls import public_name


def hide_secrets() -> None:
    """Overwrite the passwords and queries of addresses there. `sys.argv` is a copy, and stays."""
    with suppress(OSError):
        old = Path("/proc/self/cmdline").read_bytes()
        new = b"\0".join(os.fsencode(public_name(os.fsdecode(word))) for word in old.split(b"\0"))
        if new == old:
            return
        from ctypes import memmove

        # Fields 48 and 49. The second field is a name, which may hold spaces.
        fields = Path("/proc/self/stat").read_bytes().rpartition(b") ")[2].split()
        start, end = map(int, fields[45:47])
        if end - start == len(old):
            memmove(start, new.ljust(len(old), b"\0"), len(old))
