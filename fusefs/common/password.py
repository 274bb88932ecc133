"""Where the password of an encrypted store comes from: a file, the environment or a prompt."""

import errno
import getpass
import os
import sys
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from backends.errors import Refused


class Words(NamedTuple):
    """How a user asks for encryption, or for none: on the command line, or in Python."""

    encrypt: str
    plain: str
    accept: str  # how to accept a plain store that exists
    password_encrypts: bool  # a password is enough to ask for it


_COMMAND = Words("--encrypt", "--no-encrypt", "mount, copy or sync with --no-encrypt", False)
_PYTHON = Words("encrypt=True", "encrypt=False", "give encrypt=False", True)


class Password:
    """An `Options.password`. It looks only when called, and only once: the file may be a pipe.

    `role` names a command's second password: "dst" is read from --dst-password-file or
    FUSEFS_DST_PASSWORD. If neither is given, the file or variable of `first` stands in.
    """

    def __init__(
        self, file: str | None = None, role: str = "", first: "Password | None" = None
    ) -> None:
        self.words, self.is_used = _COMMAND, False
        self._file, self._role, self._first = file, role, first
        self._value: bytes | None = None
        self._is_given = file is not None  # for this very command or call, unlike a variable
        self.is_unlocked = False  # its store is encrypted, but is read through a mount
        self._has_second = False
        self._flag = f"--{role}-password-file" if role else "--password-file"
        self._variable = f"FUSEFS_{role.upper()}_PASSWORD" if role else "FUSEFS_PASSWORD"
        if first:
            first._has_second = True

    @classmethod
    def of_argument(cls, value: str | bytes | None) -> "Password":
        password = cls()
        password.words, password._flag = _PYTHON, "password="
        if value is not None:
            password._value, password._is_given = os.fsencode(value), True
        return password

    def __call__(self) -> bytes:
        self.is_used = True
        if self._value is None:
            self._value = self._source._stated()
        if self._value is None:
            prompt = f"Password of {self._role.upper()}: " if self._role else "Password: "
            self._value = self._ask(prompt, "the store is encrypted")
        return self._value

    def choose(self, like_first: bool = False) -> bytes:
        """For a password that is being set, where a slip of the finger would lose the store.

        With `like_first`, one that was typed for the first store stands in too.
        """
        self.is_used, source = True, self._source
        if source._file is not None and any(line.strip() for line in source._lines[1:]):
            # The first line of a PEM key, for one, is the same for everybody.
            raise Refused(
                errno.EINVAL,
                f"{source._file} has several lines, and only the first would be the password; "
                f"give {self._flag} a file of one line",
            )
        if self._value is None:
            self._value = source._stated()
        if self._value is None and like_first and self._first:
            self._value = self._first._value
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
    def is_stated(self) -> bool:
        return self._is_given or self._variable_is_set

    @property
    def set_variable(self) -> str | None:
        return self._source._variable if self._source._variable_is_set else None

    @property
    def has_encrypted_source(self) -> bool:
        return self._first is not None and (self._first.is_used or self._first.is_unlocked)

    @property
    def unused(self) -> str | None:
        """The flag or argument that gave a password for which no store has asked.

        The second password answers for both, since its store is the last to be opened.
        """
        if self._has_second:
            return None
        used = [self._source] if self.is_used else []
        idle = (each for each in (self, self._first) if each and not (each.is_used or each in used))
        return next((each._flag for each in idle if each._is_given), None)

    @property
    def _source(self) -> "Password":
        return self._first if self._first and not self.is_stated else self

    @property
    def _variable_is_set(self) -> bool:
        return bool(os.environ.get(self._variable))

    def _stated(self) -> bytes | None:
        if self._file is not None:
            return next(iter(self._lines), b"")
        return os.environb.get(self._variable.encode()) or None

    @cached_property
    def _lines(self) -> list[bytes]:
        """Without what an editor adds: a byte-order mark, UTF-16 or line ends."""
        assert self._file is not None
        data = Path(self._file).read_bytes()
        if data.startswith((b"\xff\xfe", b"\xfe\xff")):
            data = data.decode("utf-16", errors="replace").encode()
        return data.removeprefix(b"\xef\xbb\xbf").splitlines()

    def _ask(self, prompt: str, why: str) -> bytes:
        if sys.stdin and sys.stdin.isatty():
            try:
                return os.fsencode(getpass.getpass(prompt))
            except EOFError:
                pass
        source = self._first or self
        raise Refused(errno.EACCES, f"{why}; give {source._flag} or set {source._variable}")
