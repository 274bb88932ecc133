"""Mounting and unmounting."""

import errno
import os
import re
import select
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import pyfuse3

from backends.errors import Refused
from fusefs.mount.connection import libfuse


def attach(
    operations: pyfuse3.Operations, store: str, point: str, read_only: bool, further: Iterable[str]
) -> None:
    options = {
        "default_permissions",
        "nosuid",
        "nodev",
        "noatime",
        "ro" if read_only else "rw",
        "subtype=fusefs",
        f"fsname={_escape(store)}",
        *further,
    }
    # libfuse and fusermount3 give their reasons on stderr only.
    with tempfile.TemporaryFile() as said:
        stderr = os.dup(2)
        os.dup2(said.fileno(), 2)
        try:
            pyfuse3.init(operations, point, options)
        except RuntimeError as error:
            said.seek(0)
            reason = "; ".join(os.fsdecode(said.read()).splitlines()) or error
            raise Refused(errno.EIO, f"cannot mount at {point}: {reason}") from None
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


def try_mounting(point: str, further: Iterable[str]) -> None:
    """Raise what `attach` would."""
    attach(pyfuse3.Operations(), "fusefs", point, True, further)
    detach()


def detach() -> None:
    pyfuse3.close(unmount=True)


def notes() -> list[str]:
    if libfuse.is_in_effect():
        return []
    return [
        f"{libfuse.LIBRARY.name} has not taken effect, so each open is a request, holes and copies "
        "are not shared, and a wait cannot be interrupted; install fusefs again, with a C compiler"
    ]


def is_connected() -> bool:
    """False from the moment that the kernel has unmounted, which the event loop learns later."""
    poll = select.poll()
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.readlink(link) == "/dev/fuse":
                poll.register(int(link.name), select.POLLERR)
                return not poll.poll(0)
    return False


def _escape(text: str) -> str:
    """pyfuse3 passes only ASCII, and libfuse splits at commas, but it decodes octal escapes."""
    plain = re.sub(rb"[^ -~]|[,\\]", lambda byte: b"\\%03o" % byte[0][0], os.fsencode(text))
    return plain.decode()
