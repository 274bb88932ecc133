"""Where the password of an encrypted store comes from: a file, the environment or a prompt."""

import errno
import getpass
import os
import sys
from functools import cached_property
from pathlib import Path

from backends.errors import Refused


class Password:
    """An `Options.password`. It looks only when called, and only once: the file may be a pipe.

    `role` names a command's second password: "dst" is read from --dst-password-file or
    FUSEFS_DST_PASSWORD. If neither is given, the file or variable of `first` stands in.
    """

    def __init__(
        self,
        file: str | None = None,
        role: str = "",
        first: "Password | None" = None,
        value: str | bytes | None = None,
    ) -> None:
        self._file, self._role, self._first = file, role, first
        self._value = None if value is None else os.fsencode(value)
        self._flag = f"--{role}-password-file" if role else "--password-file"
        self._variable = f"FUSEFS_{role.upper()}_PASSWORD" if role else "FUSEFS_PASSWORD"

    def __call__(self) -> bytes:
        if self._value is None:
            self._value = self._stated
        if self._value is None:
            prompt = f"Password of {self._role.upper()}: " if self._role else "Password: "
            self._value = self._ask(prompt, "the store is encrypted")
        return self._value

    def choose(self) -> bytes:
        """For a password that is being set, where a slip of the finger would lose the store."""
        if self._value is None:
            self._value = self._stated
        if self._value is None:
            why = "a new password is needed"
            typed = self._ask("New password: ", why)
            if typed and typed != self._ask("The same again: ", why):
                raise Refused(errno.EINVAL, "the two passwords differ; try again")
            self._value = typed
        if not self._value:
            raise Refused(errno.EINVAL, "the new password is empty; choose a longer one")
        return self._value

    @property
    def unused_flag(self) -> str | None:
        """The flag that named a file which no store has asked for."""
        if self._file is not None and self._value is None:
            return self._flag
        return self._first.unused_flag if self._first else None

    @cached_property
    def _stated(self) -> bytes | None:
        if self._file is not None:
            return _first_line(Path(self._file).read_bytes())
        if password := os.environb.get(self._variable.encode()):
            return password
        return self._first._stated if self._first else None

    def _ask(self, prompt: str, why: str) -> bytes:
        if sys.stdin and sys.stdin.isatty():
            try:
                return os.fsencode(getpass.getpass(prompt))
            except EOFError:
                pass
        source = self._first or self
        raise Refused(errno.EACCES, f"{why}; give {source._flag} or set {source._variable}")


def _first_line(data: bytes) -> bytes:
    """Without what an editor adds: a byte-order mark, UTF-16 or a line end."""
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        data = data.decode("utf-16", errors="replace").encode()
    return next(iter(data.removeprefix(b"\xef\xbb\xbf").splitlines()), b"")
