"""Where the password of an encrypted archive comes from."""

import errno
import getpass
import os
import sys
from pathlib import Path

from backends.errors import Refused


def read_password(file: str | None = None) -> bytes:
    if file is not None:
        return _first_line(Path(file).read_bytes())
    if password := os.environb.get(b"FUSEFS_PASSWORD"):
        return password
    if sys.stdin and sys.stdin.isatty():
        try:
            return os.fsencode(getpass.getpass("Password: "))
        except EOFError:
            pass
    raise Refused(
        errno.EACCES, "the archive is encrypted; give --password-file or set FUSEFS_PASSWORD"
    )


def _first_line(data: bytes) -> bytes:
    """Without what an editor adds: a byte-order mark, UTF-16 or a line end."""
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        data = data.decode("utf-16", errors="replace").encode()
    return next(iter(data.removeprefix(b"\xef\xbb\xbf").splitlines()), b"")
